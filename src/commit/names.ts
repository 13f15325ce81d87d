/**
 * The names that outlive a process: of attempts, prepared branches and marker rows. Later releases must read them all.
 *
 *   attempt   <log>-<epoch>-<number>                    both numbers in base 36
 *   branch    entente.<attempt>.<source>[.<decider>]    sources by their tags
 *   marker    <attempt>.<source>[.undo]
 *   position  <log>.<source>.<store>.<count>            a row among the markers; the count in decimal
 */
import { createHash } from 'node:crypto'
import type { Identity, Marker } from '../source/index.ts'
import type { PlanEntry } from './log/entries.ts'

const attemptPattern = /^([a-z0-9]{12})-([a-z0-9]+)-[a-z0-9]+$/
const branchPattern = /^entente\.([a-z0-9]{12}-[a-z0-9]+-[a-z0-9]+)\.([a-f0-9]{8})(?:\.([a-f0-9]{8}))?$/

export const attemptId = ({ log, epoch }: Identity, number: number): string =>
  `${log}-${epoch.toString(36)}-${number.toString(36)}`

/** The log and the epoch in which an attempt was made. */
export function originOf(attempt: string): Identity | undefined {
  const [, log, epoch] = attemptPattern.exec(attempt) ?? []
  return log && epoch ? { log, epoch: Number.parseInt(epoch, 36) } : undefined
}

/** Whether one attempt got its id before another of the same log. */
export function isEarlier(attempt: string, other: string): boolean {
  const numbersOf = (id: string): number[] => id.split('-').map((part) => Number.parseInt(part, 36))
  const [[, epoch = 0, count = 0], [, otherEpoch = 0, otherCount = 0]] = [numbersOf(attempt), numbersOf(other)]
  return epoch === otherEpoch ? count < otherCount : epoch < otherEpoch
}

/**
 * A source's short id in these names. It depends only on the source's name, not on its place in the federation file.
 */
export const tagOf = (source: string): string => createHash('sha256').update(source).digest('hex').slice(0, 8)

export const branchName = (attempt: string, tag: string): string => `entente.${attempt}.${tag}`

export const deciderSuffix = (tag: string): string => `.${tag}`

export interface BranchName {
  readonly attempt: string
  readonly tag: string
  readonly deciderTag: string | undefined
}

export function parseBranch(name: string): BranchName | undefined {
  const [, attempt, tag, deciderTag] = branchPattern.exec(name) ?? []
  return attempt && tag ? { attempt, tag, deciderTag } : undefined
}

/** The attempt that a prepared branch belongs to, if some Entente made it. */
export const ownerOfBranch = (name: string): string | undefined => parseBranch(name)?.attempt

export const markerKey = (attempt: string, tag: string): string => `${attempt}.${tag}`

export const undoKey = (attempt: string, tag: string): string => `${markerKey(attempt, tag)}.undo`

const isUndoKey = (key: string): boolean => key.endsWith('.undo')

export const positionPrefix = (log: string, tag: string): string => `${log}.${tag}.`

export const ownerOfMarker = (key: string): string => key.slice(0, key.indexOf('.'))

/**
 * The note in a commit's marker row. Where the log has no plan of the commit, the marker is the only record of the
 * decision, and its note lists the prepared branches. It may be removed only when all of them are known to be finished.
 */
export type Dependents = Pick<PlanEntry, 'branches' | 'tables'>

const none: Dependents = { branches: [], tables: [] }

/** For a marker whose plan is in the log. */
export const emptyNote = '{}'

export const noteOf = ({ branches, tables }: Dependents): string => JSON.stringify({ branches, tables })

/** `undefined` for the commit marker of a release that wrote no notes: any branch anywhere may still need it. */
export function dependentsOf({ key, outcome, note }: Marker): Dependents | undefined {
  if (outcome === 'aborted' || isUndoKey(key)) return none
  return note === null ? undefined : { ...none, ...(JSON.parse(note) as Partial<Dependents>) }
}
