/** What one attempt reads and writes with. Every read tells the scheduler first, and locks at its source. */
import type { Catalog, Entity, Field, Placement, Predicate } from '../catalog/index.ts'
import type { Branches } from '../commit/index.ts'
import type { CommitWindows, TransactionLocks } from '../concurrency/index.ts'
import type { Answer, Queries, RunContext } from '../executor/index.ts'
import type { Query, RowSet } from '../query/index.ts'
import { EntenteError, entry } from '../runtime/index.ts'
import {
  isSameKey,
  keyRead,
  keysWritten,
  type Lock,
  type Reader,
  type Sources,
  type Statement,
  type TableKey,
  tablesOf,
  type Write,
  type Written,
} from '../source/index.ts'
import {
  always,
  and,
  BadValue,
  keyOf,
  type NamedRow,
  type Params,
  param,
  type Row,
  type Value,
} from '../values/index.ts'
import { type PartTable, type PartTables, PinnedPartTables } from './part-table.ts'
import type { ReplicaView } from './replica-view.ts'
import { covering, keyIn, rowOf, type Tuple } from './rows.ts'

export const toShare: Lock = { mode: 'share', wait: true }
export const toUpdate: Lock = { mode: 'update', wait: true }

/** What all attempts have in common. */
export interface RowStoreDeps {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly queries: Queries
  readonly windows: CommitWindows
  readonly tables: PartTables
}

/** A predicate with the values of its parameters. */
export interface BoundPredicate {
  readonly where: Predicate
  readonly params: Params
  /** The copies to search, if not those that the attempt's queries read. */
  readonly readable?: RunContext['readable']
}

export const everyRow: BoundPredicate = { where: always, params: [] }

export class RowStore {
  readonly catalog: Catalog
  readonly tables: PinnedPartTables
  readonly copies: ReplicaView | undefined
  readonly readSet = new ReadSet()
  #effects = 0
  /** The last write at each source. Those at one source never overlap. */
  readonly #lastWrites = new Map<string, Promise<unknown>>()
  /** The tables of the queries that it has run. */
  readonly #queried: TableKey[] = []
  readonly #deps: RowStoreDeps
  readonly #work: Branches
  readonly #signal: AbortSignal

  constructor(
    deps: RowStoreDeps,
    work: Branches,
    readonly schedule: TransactionLocks,
    copies: ReplicaView | undefined,
    signal: AbortSignal,
  ) {
    this.catalog = deps.catalog
    this.tables = new PinnedPartTables(deps.tables)
    this.copies = copies
    this.#deps = deps
    this.#work = work
    this.#signal = signal
  }

  get effects(): number {
    return this.#effects
  }

  writesSettled(): Promise<unknown> {
    return Promise.allSettled(this.#lastWrites.values())
  }

  /** The tables whose descriptions it has relied on. */
  get tablesUsed(): TableKey[] {
    return [...this.tables.keys, ...this.#queried]
  }

  /** The placement without the copies that this attempt leaves alone. */
  narrow(placement: Placement): Placement {
    return this.copies?.narrow(placement) ?? placement
  }

  async query(query: Query, params: Params, lock: Lock, given?: readonly NamedRow[]): Promise<Answer> {
    const answer = await this.#deps.queries.prepare(query, lock).run(params, this.#context(lock, given))
    this.copies?.confirm()
    return answer
  }

  /** These fields of the chosen rows. */
  select(
    entity: Entity,
    fields: readonly Field[],
    { where, params, readable }: BoundPredicate,
    lock: Lock,
  ): Promise<NamedRow[]> {
    return this.rows({ entity, origin: 'all', where, order: [], distinctOn: [] }, fields, params, lock, readable)
  }

  async rows(
    rows: RowSet,
    fields: readonly Field[],
    params: Params,
    lock: Lock,
    readable = this.copies?.readable,
  ): Promise<NamedRow[]> {
    const context = { ...this.#context(lock), readable }
    const found = await this.#deps.queries.prepareRows(rows, fields, lock).run(params, context)
    this.copies?.confirm()
    return found.map((cells) => rowOf(fields, cells))
  }

  /** The chosen rows that have one of the tuples in the fields `by`: those fields, the key, and any `more`. */
  async lookUp(
    entity: Entity,
    by: readonly Field[],
    tuples: readonly Tuple[],
    lock: Lock,
    { more = [], among = everyRow }: { readonly more?: readonly Field[]; readonly among?: BoundPredicate } = {},
  ): Promise<NamedRow[]> {
    if (tuples.length === 0) return []
    const params = [...among.params]
    const where = and([covering(by, tuples, (value) => param(params.push(value) - 1)), among.where])
    const rows = await this.select(
      entity,
      [...new Set([...entity.key, ...by, ...more])],
      { ...among, where, params },
      lock,
    )
    const wanted = new Set(tuples.map(keyOf))
    return rows.filter((row) => wanted.has(keyIn(row, by)))
  }

  /** For a statement whose rows the scheduler has been told of. */
  async read(table: PartTable, statement: Statement, params: Params): Promise<Row[]> {
    this.#deps.windows.assertClear(table.keysRead)
    const rows = await (await this.#branch(table.part.source)).read(statement, params, this.#signal).catch(this.#failed)
    this.copies?.confirm()
    return rows
  }

  write(table: PartTable, write: Write): Promise<Written> {
    this.#signal.throwIfAborted()
    this.#deps.windows.assertClear(keysWritten(table.part.source, table.info))
    this.copies?.admit(table.part)
    this.#effects++
    const written = this.#work.write(table.part.source, write)
    this.#lastWrites.set(table.part.source, written)
    return written
  }

  runDeferredTriggers(source: string): Promise<void> {
    this.#effects++
    return this.#work.runDeferredTriggers(source)
  }

  #branch(source: string): Promise<Reader> {
    this.#signal.throwIfAborted()
    return this.#work.reader(source)
  }

  #context(lock: Lock, given?: readonly NamedRow[]): RunContext {
    return {
      reader: async (source) => this.#guarded(source, await this.#branch(source)),
      announce: (entity, where) => this.schedule.read(entity, where, lock),
      readable: this.copies?.readable,
      signal: this.#signal,
      given,
    }
  }

  /** Refuses the tables on which an unfinished transaction has left half of its work. */
  #guarded(source: string, reader: Reader): Reader {
    const cleared = (statement: Statement): Statement => {
      const keys = tablesOf(statement.select).map(({ info }) => keyRead(source, info))
      for (const key of keys) if (!this.#queried.some((known) => isSameKey(known, key))) this.#queried.push(key)
      this.#deps.windows.assertClear(keys)
      return statement
    }
    return {
      read: async (statement, params, signal) => reader.read(cleared(statement), params, signal).catch(this.#failed),
      stream: (statement, params, signal) => this.#watched(reader.stream(cleared(statement), params, signal)),
    }
  }

  async *#watched(batches: AsyncIterable<Row[]>): AsyncIterable<Row[]> {
    try {
      yield* batches
    } catch (error) {
      this.#failed(error)
    }
  }

  readonly #failed = (error: unknown): never => {
    this.#effects++
    throw error
  }
}

/*
 * What users' code has seen of rows. Where a source has no row locks, a local application can change a row between
 * that read and a write which was computed from it. Such a write loses, and its transaction runs again.
 */

class ReadSet {
  readonly #seen = new Map<Entity, Map<Value, NamedRow>>()

  /** The first sight of each field counts. */
  note(entity: Entity, row: NamedRow): void {
    const rows = entry(this.#seen, entity, () => new Map())
    const key = keyIn(row, entity.key)
    rows.set(key, { ...row, ...rows.get(key) })
  }

  includes(entity: Entity, key: Value): boolean {
    return this.#seen.get(entity)?.has(key) === true
  }

  /** Before the row is written, with its present state. */
  confirm(entity: Entity, row: NamedRow): void {
    const seen = this.#seen.get(entity)?.get(keyIn(row, entity.key))
    if (!seen || Object.entries(seen).every(([name, cell]) => cell instanceof BadValue || row[name] === cell)) return
    throw new EntenteError('CONFLICT', `a local application changed a row of ${entity.name} after it was read`)
  }

  /** After the transaction's own write: the sight is replaced by what was written. */
  replace(entity: Entity, before: NamedRow, after: NamedRow | undefined): void {
    if (this.#seen.get(entity)?.delete(keyIn(before, entity.key)) && after) this.note(entity, after)
  }
}
