/**
 * Tells whether a source is still the database that it was.
 *
 * Two things identify it: the id of its server, if the adapter has one, and a position row among its markers. That row
 * holds a random id and a counter, which is raised shortly after writes. The log keeps both. A source whose row is gone
 * or lower than the log's was restored or replaced.
 *
 * Each change begins a new incarnation. "No such branch" counts for an attempt only when it comes from the incarnation
 * that the attempt used. "No such marker" counts at any server that has that incarnation's position row.
 */
import { randomBytes } from 'node:crypto'
import { EntenteError, hasCode, must } from '../../runtime/errors.ts'
import { restoreReportedMs } from '../bounds.ts'
import type { Incarnation, SourceRecord } from '../log/entries.ts'
import type { LoggedAttempt } from '../log/log.ts'
import { originOf, positionPrefix } from '../names.ts'
import type { Site } from './sites.ts'

export interface PositionRow {
  readonly key: string
  readonly store: string
  readonly position: number
}

/** What a source says of itself. A member is null if the source would not say, or was not asked. */
export interface Observation {
  readonly server: string | null
  readonly rows: readonly PositionRow[] | null
}

export const recordsIn = (logged: readonly LoggedAttempt[]): SourceRecord[] =>
  logged.flatMap(({ entries }) => entries.flatMap(({ entry }) => (entry.kind === 'source' ? [entry] : [])))

export const wasRestoredLately = ({ restoredAt }: SourceRecord): boolean =>
  restoredAt !== null && Date.now() - Date.parse(restoredAt) < restoreReportedMs

/** Once bookkeeping is switched off, the position is no longer raised, and its table may be dropped. */
export const hasPosition = ({ settings }: Site, history: readonly Incarnation[]): boolean =>
  settings.bookkeeping && Boolean(history.at(-1)?.store)

/** The position rows are read only `withRows`, since asking for a missing table leaves an error in the server's log. */
export async function observe(site: Site, log: string, withRows: boolean): Promise<Observation> {
  const [server, rows] = await Promise.all([
    site.serverId().catch(unlessRefused),
    withRows ? positionRows(site, log).catch(unlessRefused) : null,
  ])
  return { server, rows }
}

export async function positionRows(site: Site, log: string): Promise<PositionRow[]> {
  const prefix = positionPrefix(log, site.tag)
  return (await site.markers(prefix)).map(({ key }) => {
    const [store = '', position] = key.slice(prefix.length).split('.')
    return { key, store, position: Number(position) }
  })
}

export const positionKey = (site: Site, log: string, store: string, position: number): string =>
  `${positionPrefix(log, site.tag)}${store}.${position}`

export const newStoreId = (): string => randomBytes(6).toString('hex')

/** A missing privilege leaves the answer unknown. */
export function unlessRefused(error: unknown): null {
  if (hasCode(error, 'SOURCE_ERROR', 'BAD_CONFIG')) return null
  throw error
}

/** Whether the row is as high as the log has ever had its store. */
export const isUpToDate = (history: readonly Incarnation[], { store, position }: PositionRow): boolean =>
  history.every((known) => known.store !== store || known.position <= position)

const holdsStore = (history: readonly Incarnation[], store: string, rows: readonly PositionRow[]): boolean =>
  rows.some((row) => row.store === store && isUpToDate(history, row))

/** `moved`: another server has all of the data, as after a failover. `restored`: data may have been lost. */
export function changeOf(history: readonly Incarnation[], seen: Observation): 'moved' | 'restored' | undefined {
  const current = history.at(-1)
  if (!current) return undefined
  const isElsewhere = current.server !== null && seen.server !== null && current.server !== seen.server
  if (current.store === null || seen.rows === null) return isElsewhere ? 'restored' : undefined
  if (!holdsStore(history, current.store, seen.rows)) return 'restored'
  return isElsewhere ? 'moved' : undefined
}

/** For a process that does not own the log, whose id is part of every attempt's. */
export async function isRestored(site: Site, history: readonly Incarnation[]): Promise<boolean> {
  const { log } = must(originOf(must(history.at(-1)).since))
  return changeOf(history, await observe(site, log, hasPosition(site, history))) === 'restored'
}

/** Markers go wherever the tables go, as in a dump. Prepared branches stay with their server. */
export type Evidence = 'markers' | 'branches'

/** Why the source's evidence does not count for that incarnation, unless it does. */
export function mismatchOf(
  { name }: Site,
  history: readonly Incarnation[],
  { server, store }: Incarnation,
  seen: Observation,
  evidence: Evidence,
): EntenteError | undefined {
  const refusal = (problem: string): EntenteError => new EntenteError('BAD_CONFIG', `source ${name} ${problem}`)
  if (server !== null && seen.server !== server && (evidence === 'branches' || store === null)) {
    if (seen.server === null) return refusal('does not tell this user which server it is')
    return refusal(
      `is not the database that the transaction used (its server's id was ${server}, and is ${seen.server})`,
    )
  }
  if (store === null) return undefined
  if (seen.rows === null) return refusal('does not let this user read entente_markers')
  if (holdsStore(history, store, seen.rows)) return undefined
  return refusal('does not show the entente_markers that the transaction used: it is hidden, restored or replaced')
}
