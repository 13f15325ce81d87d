/**
 * Runs a query on one state of the federation, with no locks, in the cheapest way that proves right afterwards.
 *
 * 1. Directly. If no commit window overlapped the query, its tables did not change under it. If it was one statement,
 *    a transaction that wrote only that source and committed at once did no harm either.
 * 2. If it reads one source, on a snapshot of that. Again only gradual windows matter, and nobody is held back.
 * 3. On snapshots that are opened while windows are held back.
 */

import { ignore } from '../../runtime/async.ts'
import { EntenteError } from '../../runtime/errors.ts'
import type { Statement } from '../../source/select.ts'
import type { Reader, Source } from '../../source/source.ts'
import type { TableKey } from '../../source/sources.ts'
import type { Params } from '../../values/operand.ts'
import type { Row } from '../../values/types.ts'
import type { CommitWindows, ConcurrencyCounters, ConsistentReadOptions, ReadAttempt, ReadScope } from '../contract.ts'
import { type HeldReadOptions, heldRead, snapshotOf } from './held-read.ts'

const disturbed = Symbol('disturbed')

export function consistentRead(options: HeldReadOptions, counters: ConcurrencyCounters): CommitWindows['read'] {
  const { gate, sources } = options
  const readHeld = heldRead(options)

  function soleSource(tables: readonly TableKey[]): Source | undefined {
    const name = tables[0]?.source
    return name !== undefined && tables.every(({ source }) => source === name) ? sources.get(name) : undefined
  }

  /** `concern` is asked once the run is over. Half a transaction can also make a query fail, so errors are checked too. */
  async function checked<T>(
    tables: readonly TableKey[],
    run: () => Promise<T>,
    concern: () => ReadScope,
  ): Promise<T | typeof disturbed> {
    const since = gate.now()
    try {
      const answer = await run()
      if (!(await gate.overlapped(tables, since, concern()))) return answer
    } catch (error) {
      if (error !== wasted && !(await gate.overlapped(tables, since, concern()))) throw error
    }
    return disturbed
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
    if (!sole?.atomicReads) return busy ? disturbed : checked(tables, () => run(direct), all)
    if (busy && gate.busy(tables, 'gradual')) return disturbed
    const reader = new CountingReader(sole, busy)
    return checked(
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
    async function runOnIt(): Promise<T | typeof disturbed> {
      const snapshot = await snapshotOf(source, readOptions)
      return snapshot ? run(() => snapshot).finally(() => void snapshot.release().catch(ignore)) : disturbed
    }
    return gate.busy(tables, 'gradual') ? disturbed : checked(tables, runOnIt, gradual)
  }

  return async (tables, run, readOptions = {}) => {
    const sole = soleSource(tables)
    const first = await directly(tables, run, sole, readOptions)
    if (first !== disturbed) return first
    counters.snapshotReads++
    const second = sole ? await onOneSnapshot(tables, run, sole, readOptions) : disturbed
    return second === disturbed ? readHeld(tables, run, readOptions) : second
  }
}

const all = (): ReadScope => 'all'
const gradual = (): ReadScope => 'gradual'

/** Ends a run whose answer is sure to be discarded. */
const wasted = new EntenteError('CONFLICT', 'a commit overlapped the query')

class CountingReader implements Reader {
  /** A stream counts as several. */
  statements = 0

  constructor(
    readonly source: Source,
    readonly onlyOne: boolean,
  ) {}

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return ++this.statements > 1 && this.onlyOne ? Promise.reject(wasted) : this.source.read(statement, params, signal)
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    this.statements += 2
    if (this.onlyOne) throw wasted
    return this.source.stream(statement, params, signal)
  }
}
