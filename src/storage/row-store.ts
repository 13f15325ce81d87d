/**
 * The row store of one attempt. All of the attempt's reads and writes pass through this class, which keeps one order
 * for each of them:
 *
 *   1. take the scheduler's locks;
 *   2. refuse a table on which an unfinished transaction has left half of its work;
 *   3. before a write, check the replicas' write policy;
 *   4. run the statement in the attempt's branch, where the source takes its own locks;
 *   5. after a read, check that the replicas are still current and agree.
 */
import { type Catalog, type Entity, type Field, type Part, type Placement, partsOf } from '../catalog/index.ts'
import type { Branches } from '../commit/index.ts'
import type { CommitWindows, RowChange, TransactionLocks } from '../concurrency/index.ts'
import type { Answer, Queries, RunContext } from '../executor/index.ts'
import type { Query, RowSet } from '../query/index.ts'
import { entry, must } from '../runtime/index.ts'
import {
  type Assignment,
  isSameKey,
  keyRead,
  keysWritten,
  type Lock,
  type Reader,
  type Statement,
  type TableKey,
  tablesOf,
  type Write,
  type Written,
} from '../source/index.ts'
import { and, keyOf, type NamedRow, type Params, param, type Row, type Value } from '../values/index.ts'
import type { BoundPredicate, LookUpOptions, PartAccess, Readable, RepairStore, ReplicaView } from './contract.ts'
import { ambiguous, assemble, type PartsFor, readPartRows } from './part-reads.ts'
import type { PartTable, PartTables } from './part-table.ts'
import { assertKeysFree, assertWritable, type OnWritten, writeRevisions } from './part-writes.ts'
import { candidates } from './routing.ts'
import {
  covering,
  everyRow,
  hasAll,
  keyIn,
  keysOf,
  type LockedRow,
  type PartRow,
  type PartRowsByKey,
  pickFields,
  type RevisionBatch,
  type RowRevision,
  rowOf,
  type Tuple,
  toShare,
  toUpdate,
} from './rows.ts'

/** What the stores of all attempts share. */
export interface RowStoreDeps {
  readonly catalog: Catalog
  readonly queries: Queries
  readonly windows: CommitWindows
  readonly tables: PartTables
}

type Search = (readable?: Readable) => Promise<NamedRow[]>

/** Only the transaction holds this class. Everyone else gets one of its interfaces. */
export class LockingRowStore implements RepairStore, PartAccess {
  readonly catalog: Catalog
  /** Each part keeps the description that it had when the attempt first used it. */
  readonly #tables = new Map<Part, PartTable>()
  readonly #onWritten: OnWritten | undefined
  /** The tables that its queries have read. */
  readonly #queried: TableKey[] = []
  /** The last write at each source. Writes to one source never overlap. */
  readonly #lastWrites = new Map<string, Promise<unknown>>()
  #effects = 0

  constructor(
    private readonly deps: RowStoreDeps,
    private readonly locks: Pick<TransactionLocks, 'read' | 'write'>,
    private readonly branches: Pick<Branches, 'reader' | 'write' | 'runDeferredTriggers'>,
    private readonly replicas: ReplicaView | undefined,
    private readonly signal: AbortSignal,
  ) {
    this.catalog = deps.catalog
    this.#onWritten = replicas && ((part, row) => replicas.noteWrite(part, row))
  }

  /** Counts the writes that were sent and the reads that failed. A branch cannot go back to a point before either. */
  get effects(): number {
    return this.#effects
  }

  /** The tables whose descriptions the attempt has relied on. */
  get tablesUsed(): TableKey[] {
    return [...this.#tables.values()].flatMap(({ keysRead }) => keysRead).concat(this.#queried)
  }

  writesSettled(): Promise<unknown> {
    return Promise.allSettled(this.#lastWrites.values())
  }

  /** Whether some part of the entity whose table has been described has no row locks. */
  async lacksRowLocks(entity: Entity): Promise<boolean> {
    for (const part of partsOf(entity.from)) {
      const isDescribed = this.#tables.has(part) || this.deps.tables.isDescribed(part)
      if (isDescribed && !(await this.table(entity, part)).locks) return true
    }
    return false
  }

  async table(entity: Entity, part: Part): Promise<PartTable> {
    const table = this.#tables.get(part) ?? (await this.deps.tables.of(entity, part))
    return entry(this.#tables, part, () => table)
  }

  narrow(placement: Placement): Placement {
    return this.replicas?.narrow(placement) ?? placement
  }

  async query(query: Query, params: Params, given?: readonly NamedRow[]): Promise<Answer> {
    const context = this.#context(toShare, this.replicas?.readable, given)
    const answer = await this.deps.queries.prepare(query, toShare).run(params, context)
    this.replicas?.assertCurrent()
    return answer
  }

  async rows(
    rows: RowSet,
    fields: readonly Field[],
    params: Params,
    lock: Lock,
    readable = this.replicas?.readable,
  ): Promise<NamedRow[]> {
    const found = await this.deps.queries.prepareRows(rows, fields, lock).run(params, this.#context(lock, readable))
    this.replicas?.assertCurrent()
    return found.map((cells) => rowOf(fields, cells))
  }

  async lookUp(
    entity: Entity,
    by: readonly Field[],
    tuples: readonly Tuple[],
    lock: Lock,
    { more = [], among = everyRow }: LookUpOptions = {},
    readable?: Readable,
  ): Promise<NamedRow[]> {
    if (tuples.length === 0) return []
    const params = [...among.params]
    const where = and([covering(by, tuples, (value) => param(params.push(value) - 1)), among.where])
    const fields = [...new Set([...entity.key, ...by, ...more])]
    const rows = await this.rows(rowsWhere(entity, where), fields, params, lock, readable)
    const wanted = new Set(tuples.map(keyOf))
    return rows.filter((row) => wanted.has(keyIn(row, by)))
  }

  lockBy(entity: Entity, by: readonly Field[], tuples: readonly Tuple[], lock: Lock): Promise<LockedRow[]> {
    const isKey = by.length === entity.key.length && by.every((field, index) => field === entity.key[index])
    if (isKey) return this.#lockKeys(entity, tuples, lock)
    return this.#lockFound(entity, lock, (readable) => this.lookUp(entity, by, tuples, lock, {}, readable))
  }

  lockWhere(entity: Entity, { where, params }: BoundPredicate): Promise<LockedRow[]> {
    const rows = rowsWhere(entity, where)
    return this.#lockFound(entity, toUpdate, (readable) => this.rows(rows, entity.key, params, toUpdate, readable))
  }

  async write(batches: readonly RevisionBatch[]): Promise<ReadonlySet<LockedRow>> {
    for (const { entity, revisions } of batches) await this.locks.write(entity, revisions.map(changeOf))
    // These are found before the write, which fills in what they lack.
    const incomplete = batches.flatMap(incompleteIn)
    for (const { entity, revisions } of batches.filter(assignsKeys)) {
      const keyed = revisions.filter(({ after = {} }) => hasAll(after, entity.key))
      await assertKeysFree(this, entity, keyed, false)
    }
    const skipped = await writeRevisions(this, batches, this.#onWritten)
    for (const { entity, revisions, keyless, checkCompleted } of incomplete) {
      for (const revision of revisions) checkCompleted?.(revision)
      await this.locks.write(entity, revisions.map(changeOf))
      await assertKeysFree(this, entity, keyless, true)
    }
    return skipped
  }

  async updateByKey(table: PartTable, key: NamedRow, after: NamedRow, assignments: Assignment[]): Promise<number> {
    const { entity, part, ref } = table
    assertWritable(this.catalog, entity, part)
    await this.locks.write(entity, [{ before: key, after }])
    const match = table.matchKey(key)
    const { count } = await this.writePart(table, { kind: 'update', table: ref, match, assignments })
    if (count > 1) throw ambiguous(entity, key, `twice in ${part.name}`)
    return count
  }

  deferringSources(entity: Entity): string[] {
    return partsOf(entity.from).flatMap((part) => (this.#tables.get(part)?.info.deferredTriggers ? part.source : []))
  }

  runDeferredTriggers(source: string): Promise<void> {
    this.#effects++
    return this.branches.runDeferredTriggers(source)
  }

  async readOriginals(entity: Entity, keys: readonly NamedRow[]): Promise<ReadonlyMap<Value, NamedRow>> {
    const forms = must(this.replicas).originals()
    const partsFor = (key: NamedRow): Part[] => forms.flatMap((form) => candidates(form, key))
    const originals = new Map<Value, NamedRow>()
    for (const [key, partRows] of await readPartRows(this, entity, keys, toShare, partsFor)) {
      this.#compareReplicas(entity, partRows)
      const original = assemble(entity, must(forms[0]), partRows)
      if (original) originals.set(key, original.row)
    }
    return originals
  }

  readReplica(entity: Entity, replica: Placement, keys: readonly NamedRow[]): Promise<PartRowsByKey> {
    return readPartRows(this, entity, keys, toUpdate, (key) => candidates(replica, key))
  }

  writeReplica(batch: RevisionBatch): Promise<unknown> {
    return writeRevisions(this, [batch], this.#onWritten)
  }

  async readPart(table: PartTable, statement: Statement, params: Params): Promise<Row[]> {
    this.deps.windows.assertClear(table.keysRead)
    const rows = await (await this.#branch(table.part.source)).read(statement, params, this.signal).catch(this.#failed)
    this.replicas?.assertCurrent()
    return rows
  }

  writePart({ part, info }: PartTable, write: Write): Promise<Written> {
    this.signal.throwIfAborted()
    this.deps.windows.assertClear(keysWritten(part.source, info))
    this.replicas?.noteWrite(part)
    this.#effects++
    const written = this.branches.write(part.source, write)
    this.#lastWrites.set(part.source, written)
    return written
  }

  async lockKeysIn(entity: Entity, keys: readonly Tuple[], lock: Lock, partsFor: PartsFor): Promise<PartRowsByKey> {
    await this.locks.read(entity, covering(entity.key, keys), lock)
    const rows = keys.map((key) => rowOf(entity.key, key))
    return await readPartRows(this, entity, rows, lock, partsFor)
  }

  async #lockKeys(entity: Entity, keys: readonly Tuple[], lock: Lock): Promise<LockedRow[]> {
    if (keys.length === 0) return []
    // The replicas are chosen only once the locks are held, since they may change during the wait.
    const found = await this.lockKeysIn(entity, keys, lock, (key) => candidates(this.narrow(entity.from), key))
    const from = this.narrow(entity.from)
    const locked: LockedRow[] = []
    for (const key of keys) {
      const partRows = found.get(keyOf(key))
      if (partRows) this.#compareReplicas(entity, partRows)
      const shown = partRows && assemble(entity, from, partRows)
      if (shown) locked.push({ row: pickFields(shown.row, entity.fields.values()), partRows: shown.partRows })
    }
    return locked
  }

  /** Locks the rows that a search finds. It searches every chosen replica, since one that is wrong may miss a row. */
  async #lockFound(entity: Entity, lock: Lock, search: Search): Promise<LockedRow[]> {
    const rows = await search()
    for (const readable of this.replicas?.alternatives(entity) ?? []) {
      const keys = new Set(rows.map((row) => keyIn(row, entity.key)))
      const missed = (await search(readable)).filter((row) => !keys.has(keyIn(row, entity.key)))
      // This throws if the replicas disagree on one of them.
      await this.#lockKeys(entity, keysOf(entity, missed), lock)
    }
    return this.#lockKeys(entity, keysOf(entity, rows), lock)
  }

  #compareReplicas(entity: Entity, partRows: ReadonlyMap<Part, PartRow>): void {
    this.replicas?.compare(entity, (replica) => assemble(entity, replica, partRows)?.row)
  }

  #branch(source: string): Promise<Reader> {
    this.signal.throwIfAborted()
    return this.branches.reader(source)
  }

  #context(lock: Lock, readable: Readable | undefined, given?: readonly NamedRow[]): RunContext {
    return {
      reader: async (source) => this.#guarded(source, await this.#branch(source)),
      announce: (entity, where) => this.locks.read(entity, where, lock),
      readable,
      signal: this.signal,
      given,
    }
  }

  /** Refuses the tables on which an unfinished transaction has left half of its work. */
  #guarded(source: string, reader: Reader): Reader {
    const cleared = (statement: Statement): Statement => {
      const keys = tablesOf(statement.select).map(({ info }) => keyRead(source, info))
      for (const key of keys) if (!this.#queried.some((known) => isSameKey(known, key))) this.#queried.push(key)
      this.deps.windows.assertClear(keys)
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

export const rowsWhere = (entity: Entity, where: RowSet['where']): RowSet => ({
  entity,
  origin: 'all',
  where,
  order: [],
  distinctOn: [],
})

const changeOf = ({ before, after }: RowRevision): RowChange => ({
  before: before?.row ?? null,
  after: after ? { ...after } : null,
})

/** Whether the batch inserts rows, or updates a field of their key. */
function assignsKeys({ entity, revisions }: RevisionBatch): boolean {
  const first = revisions[0]
  return first !== undefined && (!first.before || entity.key.some((field) => first.assigned.has(field)))
}

/** The new rows that lack values which a source will supply, and those of them that lack their key. */
function incompleteIn(batch: RevisionBatch): (RevisionBatch & { keyless: RowRevision[] }) | [] {
  if (batch.revisions[0]?.before) return []
  const { key, fields } = batch.entity
  const all = [...fields.values()]
  const revisions = batch.revisions.filter(({ after = {} }) => !hasAll(after, all))
  if (revisions.length === 0) return []
  return { ...batch, revisions, keyless: revisions.filter(({ after = {} }) => !hasAll(after, key)) }
}
