/**
 * The way of reading that always works: hold commit windows back for as long as it takes to open a snapshot at each
 * source, and run on those. What no snapshot covers stays held until the query ends.
 */
import { type Catalog, partsBehind } from '../../catalog/model.ts'
import { ignore } from '../../runtime/async.ts'
import type { Clock } from '../../runtime/clock.ts'
import { must } from '../../runtime/errors.ts'
import type { Reader, Snapshot, Source } from '../../source/source.ts'
import type { Sources, TableKey } from '../../source/sources.ts'
import { holdMsFirst } from '../bounds.ts'
import type { CommitWindows, ConsistentReadOptions, ReadGate } from '../contract.ts'

export interface HeldReadOptions {
  readonly gate: ReadGate
  readonly catalog: Catalog
  readonly sources: Sources
  readonly clock: Clock
}

type Openings = Map<string, Promise<Snapshot | undefined>>

/** By source: its snapshot, nothing if it has none, or why it could not be opened. */
type Snapshots = ReadonlyMap<string, PromiseSettledResult<Snapshot | undefined>>

export function heldRead({ gate, catalog, sources, clock }: HeldReadOptions): CommitWindows['read'] {
  const parts = [...catalog.entities.values()].flatMap(({ from }) => partsBehind(from))

  /** Whether all settle within the time. */
  function within(ms: number, openings: Openings): Promise<boolean> {
    return new Promise((resolve) => {
      const cancel = clock.after(ms, () => resolve(false))
      void Promise.allSettled(openings.values()).then(() => {
        cancel()
        resolve(true)
      })
    })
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
    return opened?.status === 'rejected' ? Promise.reject(opened.reason) : (opened?.value ?? sources.get(source))
  }

  return async (tables, run, readOptions = {}) => {
    const names = [...new Set(tables.map(({ source }) => source))]
    const failed: Openings = new Map()
    for (let patienceMs = holdMsFirst; ; patienceMs *= 2) {
      const hold = await gate.hold(tables, readOptions.signal)
      const openings = new Map(
        names.map((name) => [name, failed.get(name) ?? snapshotOf(sources.get(name), readOptions)]),
      )
      try {
        if (await within(patienceMs, openings)) {
          const snapshots = await settled(openings)
          if (await gate.overlapped(tables, hold.since, 'all')) continue
          const uncovered = tables.filter((table) => escapesSnapshots(table, snapshots))
          hold.keep(uncovered)
          const answer = await run((source) => readerOf(snapshots, source))
          if (uncovered.length === 0 || !(await gate.overlapped(uncovered, hold.since, 'all'))) return answer
        }
      } finally {
        hold.keep([])
        release(openings)
      }
      // A slow source is awaited with nothing held, so it stops neither commits nor other queries' snapshots.
      for (const [name, opening] of openings) await opening.catch(() => failed.set(name, opening))
    }
  }
}

export async function snapshotOf(
  source: Source,
  { signal, ready }: ConsistentReadOptions,
): Promise<Snapshot | undefined> {
  await ready?.(source.name)
  return (await source.capabilities()).snapshots ? source.snapshot(signal) : undefined
}

async function settled(openings: Openings): Promise<Snapshots> {
  const names = [...openings.keys()]
  const results = await Promise.allSettled(openings.values())
  return new Map(results.map((result, index) => [must(names[index]), result]))
}

/** The answer does not wait for this, and does not depend on it. */
function release(openings: Openings): void {
  for (const opening of openings.values()) opening.then((snapshot) => snapshot?.release()).catch(ignore)
}
