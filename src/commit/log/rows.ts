/** The row format and the errors that the SQLite and PostgreSQL logs share. */
import { createHash } from 'node:crypto'
import { EntenteError } from '../../runtime/index.ts'
import type { LogOwner } from '../contract.ts'
import type { LogEntry } from './entries.ts'
import type { LoggedAttempt } from './log.ts'

/** How many epochs a log remembers. A prepared branch from an earlier one is left to an operator. */
export const epochsKept = 10_000
/** Epochs follow the clock, so that a log which has lost its latest epochs does not reuse their numbers. */
export const leastEpoch = (): number => Math.floor((Date.now() - Date.UTC(2025, 0)) / 1000)

export interface EntryRow {
  readonly attempt: string
  readonly position: number
  /** In milliseconds since 1970. */
  readonly at: number
  readonly entry: string
  readonly checksum: string
}

export const checksumOf = (attempt: string, entry: string): string =>
  createHash('sha256').update(attempt).update(entry).digest('hex').slice(0, 16)

/** The rows must be in the order of their positions. */
export function attemptsOf(log: string, rows: readonly EntryRow[]): LoggedAttempt[] {
  const attempts = new Map<string, LoggedAttempt & { entries: unknown[] }>()
  for (const { attempt, position, at, entry, checksum } of rows) {
    if (checksumOf(attempt, entry) !== checksum) throw damaged(log, `an entry of ${attempt} fails its checksum`)
    const logged = attempts.get(attempt) ?? { attempt, since: new Date(at).toISOString(), entries: [] }
    logged.entries.push({ position, entry: JSON.parse(entry) as LogEntry })
    attempts.set(attempt, logged)
  }
  return [...attempts.values()]
}

export function damaged(log: string, how: string): EntenteError {
  const advice = 'It was left as it is. Move it aside, then settle what `entente txn list` shows'
  return new EntenteError('LOG_UNAVAILABLE', `the decision log ${log} is damaged: ${how}. ${advice}`, {
    retryable: false,
    discreet: 'the decision log is damaged',
  })
}

export function laterFormat(log: string, found: unknown, known: number): EntenteError {
  const problem = `has format ${found}, and this release reads format ${known}`
  return new EntenteError('LOG_UNAVAILABLE', `the decision log ${log} ${problem}`, { retryable: false })
}

export function ownedError(log: string, owner: LogOwner | undefined): EntenteError {
  const who = owner?.pid ? `process ${owner.pid}` : 'another process'
  const serving = owner?.note ? `, which serves at ${owner.note.address}` : ''
  const rule = 'One coordinator owns a log at a time'
  return new EntenteError('LOG_UNAVAILABLE', `the decision log ${log} is owned by ${who}${serving}. ${rule}`)
}

export const movedError = (log: string, destination: string): EntenteError =>
  new EntenteError('BAD_CONFIG', `transactions.log: ${log} has moved to ${destination}; name that one`)
