/**
 * Runs a query on one state of the federation, without locks. There are three methods, from the cheapest to the safest.
 * The first two are optimistic: they are validated after the run, and the caller tries again with the next one.
 *
 * 1. Directly. If no commit window overlapped the query, its tables did not change under it. If it was one statement,
 *    a transaction that wrote only that source and committed at once did no harm either.
 * 2. If it reads one source, on a snapshot of that. Again only gradual windows matter, and no commit waits.
 * 3. On snapshots that are opened while new commit windows are held back.
 */
import { type Catalog, partsBehind } from '../../catalog/index.ts'
import { type Clock, EntenteError, ignore, must } from '../../runtime/index.ts'
import type { Reader, Snapshot, Source, Sources, Statement, TableKey } from '../../source/index.ts'
import type { Params, Row } from '../../values/index.ts'
import { holdMsFirst } from '../bounds.ts'
import type {
  CommitWindows,
  ConcurrencyCounters,
  ConsistentReadOptions,
  ReadAttempt,
  ReadGate,
  ReadScope,
} from '../contract.ts'

const overlapped = 'commit-overlapped'

export function consistentRead(options: HeldReadOptions, counters: ConcurrencyCounters): CommitWindows['read'] {
  const { gate, sources } = options
  const readHeld = heldRead(options)

  function soleSource(tables: readonly TableKey[]): Source | undefined {
    const name = tables[0]?.source
    return name !== undefined && tables.every(({ source }) => source === name) ? sources.get(name) : undefined
  }

  /** `scope` is asked once the run is over. Half a transaction can also make a query fail, so errors are checked too. */
  async function validated<T>(
    tables: readonly TableKey[],
    run: () => Promise<T>,
    scope: () => ReadScope,
  ): Promise<T | typeof overlapped> {
    const since = gate.now()
    try {
      const answer = await run()
      if (!(await gate.overlapped(tables, since, scope()))) return answer
    } catch (error) {
      if (error !== abandoned && !(await gate.overlapped(tables, since, scope()))) throw error
    }
    return overlapped
  }

  function directly<T>(
    tables: readonly TableKey[],
    run: ReadAttempt<T>,
    sole: Source | undefined,
    { ready }: ConsistentReadOptions,
  ) {
    const whenReady = (source: string, reader: Reader): Reader | Promise<Reader> =>
      ready?.(source)?.then(() => reader) ?? reader
    const direct = (source: string): Reader | Promise<Reader> => whenReady(source, sources.get(source))
    const busy = gate.busy(tables, 'all')
    if (!sole?.atomicReads) return busy ? overlapped : validated(tables, () => run(direct), all)
    if (busy && gate.busy(tables, 'gradual')) return overlapped
    const reader = new CountingReader(sole, busy)
    return validated(
      tables,
      () => run((source) => whenReady(source, reader)),
      () => (reader.statements > 1 ? 'all' : 'gradual'),
    )
  }

  function onOneSnapshot<T>(
    tables: readonly TableKey[],
    run: ReadAttempt<T>,
    source: Source,
    readOptions: ConsistentReadOptions,
  ) {
    async function runOnIt(): Promise<T | typeof overlapped> {
      const snapshot = await snapshotOf(source, readOptions)
      return snapshot ? run(() => snapshot).finally(() => void snapshot.release().catch(ignore)) : overlapped
    }
    return gate.busy(tables, 'gradual') ? overlapped : validated(tables, runOnIt, gradual)
  }

  return async (tables, run, readOptions = {}) => {
    const { overlaps = 0 } = readOptions
    const sole = soleSource(tables)
    if (overlaps === 0) return directly(tables, run, sole, readOptions)
    if (overlaps === 1) counters.snapshotReads++
    return sole && overlaps === 1 ? onOneSnapshot(tables, run, sole, readOptions) : readHeld(tables, run, readOptions)
  }
}

const all = (): ReadScope => 'all'
const gradual = (): ReadScope => 'gradual'

/** Ends a run whose answer is sure to be discarded. */
const abandoned = new EntenteError('CONFLICT', 'a commit overlapped the query')

class CountingReader implements Reader {
  /** A stream counts as several. */
  statements = 0

  constructor(
    readonly source: Source,
    readonly onlyOne: boolean,
  ) {}

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return ++this.statements > 1 && this.onlyOne
      ? Promise.reject(abandoned)
      : this.source.read(statement, params, signal)
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    this.statements += 2
    if (this.onlyOne) throw abandoned
    return this.source.stream(statement, params, signal)
  }
}

export interface HeldReadOptions {
  readonly gate: ReadGate
  readonly catalog: Catalog
  readonly sources: Sources
  readonly clock: Clock
}

type Openings = Map<string, Promise<Snapshot | undefined>>

/** By source: its snapshot, nothing if it has none, or why it could not be opened. */
type Snapshots = ReadonlyMap<string, PromiseSettledResult<Snapshot | undefined>>

/**
 * The third method: hold commit windows back for as long as it takes to open a snapshot at each source, and run on
 * those. A table that no snapshot covers stays held until the query ends.
 */
function heldRead({ gate, catalog, sources, clock }: HeldReadOptions): CommitWindows['read'] {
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
    for (let holdMs = holdMsFirst; ; holdMs *= 2) {
      const hold = await gate.hold(tables, readOptions.signal)
      const openings = new Map(
        names.map((name) => [name, failed.get(name) ?? snapshotOf(sources.get(name), readOptions)]),
      )
      try {
        if (await within(holdMs, openings)) {
          const snapshots = await settled(openings)
          if (await gate.overlapped(tables, hold.since, 'all')) continue
          const uncovered = tables.filter((table) => escapesSnapshots(table, snapshots))
          hold.keep(uncovered)
          const answer = await run((source) => readerOf(snapshots, source))
          return uncovered.length > 0 && (await gate.overlapped(uncovered, hold.since, 'all')) ? overlapped : answer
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

async function snapshotOf(source: Source, { signal, ready }: ConsistentReadOptions): Promise<Snapshot | undefined> {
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
