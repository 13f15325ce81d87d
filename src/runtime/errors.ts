/** Coded errors, and the helpers that word their messages. */
import { closest } from 'fastest-levenshtein'

const retryableByCode = {
  BAD_CONFIG: false,
  BAD_INPUT: false,
  RULE_VIOLATION: false,
  CONSTRAINT_VIOLATION: false,
  EXPECTATION_FAILED: false,
  NO_FRAGMENT: false,
  READ_ONLY: false,
  BAD_SOURCE_VALUE: false,
  SOURCE_UNAVAILABLE: true,
  SOURCE_ERROR: false,
  LOG_UNAVAILABLE: true,
  CONFLICT: true,
  TIMEOUT: true,
  LIMIT_EXCEEDED: false,
  NOT_UNDOABLE: false,
  UNDO_CONFLICT: false,
  OUTCOME_UNKNOWN: false,
  UNAUTHENTICATED: false,
  FORBIDDEN: false,
  INTERNAL: false,
} as const

export type ErrorCode = keyof typeof retryableByCode

export const errorCodes = Object.keys(retryableByCode) as readonly ErrorCode[]

export interface ErrorOptions {
  readonly cause?: unknown
  readonly retryable?: boolean
  /** The message for a caller who may not see every row and field. Needed when the message quotes stored data. */
  readonly discreet?: string
}

/**
 * Every expected failure. After any code but `OUTCOME_UNKNOWN` and `UNDO_CONFLICT`, nothing was changed.
 *
 * @example
 * await federation.transaction(transfer).catch((error) => {
 *   if (error instanceof EntenteError && error.code === 'RULE_VIOLATION') console.log(error.message)
 *   else throw error
 * })
 */
export class EntenteError extends Error {
  override readonly name = 'EntenteError'
  readonly code: ErrorCode
  /** Whether the same request may succeed if it is sent again. */
  readonly retryable: boolean
  readonly discreet: string

  constructor(code: ErrorCode, message: string, options: ErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause })
    this.code = code
    this.retryable = options.retryable ?? retryableByCode[code]
    this.discreet = options.discreet ?? message
  }
}

/** `path` names the place in the request, as in `customer.limit`. */
export const badInput = (path: string, problem: string): EntenteError =>
  new EntenteError('BAD_INPUT', `${path}: ${problem}`)

export function hasCode(error: unknown, ...codes: readonly ErrorCode[]): error is EntenteError {
  return error instanceof EntenteError && codes.includes(error.code)
}

export function codeOf(error: unknown): ErrorCode {
  return error instanceof EntenteError ? error.code : 'INTERNAL'
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** What may be said of an error to a caller who may not see every row and field. */
export function discreetMessageOf(error: unknown): string {
  return error instanceof EntenteError ? error.discreet : 'an internal error'
}

/** For what only a fault of ours can make absent. */
export function must<T>(value: T | null | undefined, what = 'a value'): T {
  if (value === undefined || value === null) throw new EntenteError('INTERNAL', `expected ${what}`)
  return value
}

/** States what only a fault of ours can make false. Unlike a check of input, it has no advice for the caller. */
export function invariant(condition: unknown, statement: string): asserts condition {
  if (!condition) throw new EntenteError('INTERNAL', `an invariant is broken: ${statement}`)
}

/** As in `1 row` and `2 rows`. */
export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`

const quotedLengthMax = 80

/** A value as a message shows it: quoted, on one line, and short. */
export function quote(value: unknown): string {
  const text =
    typeof value === 'bigint' || typeof value === 'number' ? String(value) : (stringify(value) ?? String(value))
  return text.length > quotedLengthMax ? `${text.slice(0, quotedLengthMax)}…` : text
}

function stringify(value: unknown): string | undefined {
  try {
    return JSON.stringify(value)
  } catch {
    return 'an object that is not JSON'
  }
}

/** Says that a name is unknown, and which known one is nearest. */
export function unknownName(what: string, name: string, known: Iterable<string>): string {
  const names = [...known]
  const hint = names.length === 0 ? 'there are none' : `did you mean ${quote(closest(name.slice(0, 100), names))}?`
  return `unknown ${what} ${quote(name)}; ${hint}`
}
