export type FindingKind =
  | 'source'
  | 'auth'
  | 'drift'
  | 'parts'
  | 'value'
  | 'duplicate'
  | 'misplaced'
  | 'missing-part'
  | 'copies'
  | 'orphan'
  | 'rule'
  | 'unchecked'

export interface CheckProblem {
  /** An error makes some request fail or answer wrongly. A warning is about something that may be meant. */
  readonly severity: 'error' | 'warning'
  readonly kind: FindingKind
  readonly message: string
}

export interface Finding extends CheckProblem {
  readonly entity?: string | undefined
  /** How many rows have the problem, and the first few of them. */
  readonly rows?: number | undefined
  readonly examples?: readonly string[] | undefined
}

export const error = (kind: FindingKind, message: string): CheckProblem => ({ severity: 'error', kind, message })
export const warning = (kind: FindingKind, message: string): CheckProblem => ({ severity: 'warning', kind, message })
