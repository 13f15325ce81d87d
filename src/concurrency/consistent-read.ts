/**
 * Runs a query on one state of the federation, with no locks.
 *
 * If no commit window overlapped the query, its tables did not change under it, and that costs two look-ups. Otherwise
 * it holds windows back for as long as it takes to open a snapshot at each source, and runs on those. What no snapshot
 * covers stays held until the query ends.
 */
import { type Catalog, type Entity, type Part, partsOf } from '../catalog/model.ts'
import type { Reader, Snapshot } from '../source/source.ts'
import type { Sources, TableKey } from '../source/sources.ts'
import { holdMsFirst } from './bounds.ts'
import type { Clock } from './clock.ts'
import type { Counters, Gate, Windows } from './contract.ts'

export interface ReadingOptions {
  readonly gate: Gate
  readonly catalog: Catalog
  readonly sources: Sources
  readonly clock: Clock
  readonly counters: Counters
}

type Run<T> = (reader: (source: string) => Reader | Promise<Reader>) => Promise<T>

/** By source: its snapshot, nothing if it has none, or why it could not be opened. */
type Snapshots = ReadonlyMap<string, PromiseSettledResult<Snapshot | undefined>>

export function consistentRead({ gate, catalog, sources, clock, counters }: ReadingOptions): Windows['read'] {
  const parts = [...catalog.entities.values()].flatMap(partsBehind)
  const direct = (source: string): Reader => sources.get(source)

  async function openSnapshots(tables: readonly TableKey[], signal: AbortSignal | undefined): Promise<Snapshots> {
    const names = [...new Set(tables.map(({ source }) => source))]
    const opened = await Promise.allSettled(
      names.map(async (name) => {
        const source = sources.get(name)
        return (await source.capabilities()).snapshots ? source.snapshot(signal) : undefined
      }),
    )
    return new Map(opened.map((result, index) => [names[index] as string, result]))
  }

  function escapesSnapshots({ source, table }: TableKey, snapshots: Snapshots): boolean {
    const opened = snapshots.get(source)
    if (opened?.status === 'fulfilled' && !opened.value) return true
    return parts.some((part) => {
      const info = part.source === source ? sources.known(source, part.table) : undefined
      return info && !info.transactional && (table === null || table === info.id)
    })
  }

  /** A source that is down fails the query only if the query turns out to need it. */
  function readerOf(snapshots: Snapshots, source: string): Reader | Promise<Reader> {
    const opened = snapshots.get(source)
    return opened?.status === 'rejected' ? Promise.reject(opened.reason) : (opened?.value ?? direct(source))
  }

  async function readOnSnapshots<T>(tables: readonly TableKey[], run: Run<T>, signal?: AbortSignal): Promise<T> {
    for (let patienceMs = holdMsFirst; ; patienceMs *= 2) {
      const hold = await gate.hold(tables, signal)
      let lapsed = false
      // A source that is slow to give a snapshot must not stop the commits at the others.
      const cancel = clock.after(patienceMs, () => {
        lapsed = true
        hold.keep([])
      })
      const snapshots = await openSnapshots(tables, signal)
      cancel()
      try {
        const uncovered = tables.filter((table) => escapesSnapshots(table, snapshots))
        if ((await gate.overlapped(tables, hold.since)) || (lapsed && uncovered.length > 0)) continue
        hold.keep(uncovered)
        const answer = await run((source) => readerOf(snapshots, source))
        if (uncovered.length === 0 || !(await gate.overlapped(uncovered, hold.since))) return answer
      } finally {
        hold.keep([])
        release(snapshots)
      }
    }
  }

  return async (tables, run, signal) => {
    const since = gate.now()
    if (!gate.busy(tables)) {
      try {
        const answer = await run(direct)
        if (!(await gate.overlapped(tables, since))) return answer
      } catch (error) {
        // Half a transaction can also make a query fail.
        if (!(await gate.overlapped(tables, since))) throw error
      }
    }
    counters.snapshotReads++
    return readOnSnapshots(tables, run, signal)
  }
}

/** The answer does not wait for this, and does not depend on it. */
function release(snapshots: Snapshots): void {
  for (const opened of snapshots.values()) if (opened.status === 'fulfilled') opened.value?.release().catch(() => {})
}

function partsBehind(entity: Entity): Part[] {
  const crosswalks = (part: Part): Entity[] => [...part.mappings.values()].flatMap(({ crosswalk }) => crosswalk ?? [])
  return partsOf(entity.from).flatMap((part) => [part, ...crosswalks(part).flatMap(partsBehind)])
}
