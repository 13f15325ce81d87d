/** The interfaces through which statements and constraints lock, read and write rows within one transaction. */
import type { Catalog, Entity, Field, Part, Placement, Predicate } from '../catalog/index.ts'
import type { ReplicaFallback } from '../commit/index.ts'
import type { Assignment, Lock, Statement, Write, Written } from '../source/index.ts'
import type { NamedRow, Params, Row, Value } from '../values/index.ts'
import type { PartsFor } from './part-reads.ts'
import type { PartTable } from './part-table.ts'
import type { LockedRow, PartRowsByKey, RevisionBatch, Tuple } from './rows.ts'

/** A predicate with the values of its parameters. */
export interface BoundPredicate {
  readonly where: Predicate
  readonly params: Params
}

export interface LookUpOptions {
  /** Fields to return besides the key and those that are searched. */
  readonly more?: readonly Field[]
  /** A further condition on the rows. */
  readonly among?: BoundPredicate
}

/**
 * The rows of the global schema, as one transaction sees them. Every method that touches rows first takes the
 * scheduler's locks on them, and then the sources' own. Both are held until the transaction ends.
 */
export interface RowStore {
  readonly catalog: Catalog
  /** The part's table, as it was described when this transaction first used it. */
  table(entity: Entity, part: Part): Promise<PartTable>
  /** The placement without the replicas that this transaction does not use. */
  narrow(placement: Placement): Placement
  /** Some fields of the rows that have one of the tuples in the fields `by`. */
  lookUp(
    entity: Entity,
    by: readonly Field[],
    tuples: readonly Tuple[],
    lock: Lock,
    options?: LookUpOptions,
  ): Promise<NamedRow[]>
  /** The same rows in full, with their part rows. If `by` is the key, they come in the order of the tuples. */
  lockBy(entity: Entity, by: readonly Field[], tuples: readonly Tuple[], lock: Lock): Promise<LockedRow[]>
  /** The rows that a filter finds, in full, locked for update. */
  lockWhere(entity: Entity, filter: BoundPredicate): Promise<LockedRow[]>
  /**
   * Inserts, updates and deletes rows, and refuses a key that is taken in any part. Returns the rows that a source's
   * trigger or policy skipped, which is allowed only in a `counted` batch.
   */
  write(batches: readonly RevisionBatch[]): Promise<ReadonlySet<LockedRow>>
  /** Updates one row without reading it. `after` is its key and the new values that are known. Returns 0 or 1. */
  updateByKey(table: PartTable, key: NamedRow, after: NamedRow, assignments: Assignment[]): Promise<number>
  /** The sources at which a deferred trigger may still change the rows of the entity that were written. */
  deferringSources(entity: Entity): string[]
  runDeferredTriggers(source: string): Promise<void>
}

/**
 * What replica repair needs in addition. These methods take only the sources' locks. A repair declares its scheduler
 * locks when it begins, and deliberately holds none while it writes a replica that nobody else uses.
 */
export interface RepairStore extends RowStore {
  /** By key, the rows as the current replicas have them. Throws if those disagree. */
  readOriginals(entity: Entity, keys: readonly NamedRow[]): Promise<ReadonlyMap<Value, NamedRow>>
  readReplica(entity: Entity, replica: Placement, keys: readonly NamedRow[]): Promise<PartRowsByKey>
  writeReplica(batch: RevisionBatch): Promise<unknown>
}

/** The level below `RowStore`, for this layer alone: `readPart` and `writePart` are for rows already locked. */
export interface PartAccess extends Pick<RowStore, 'catalog' | 'table' | 'narrow' | 'lookUp'> {
  readPart(table: PartTable, statement: Statement, params: Params): Promise<Row[]>
  writePart(table: PartTable, write: Write): Promise<Written>
  lockKeysIn(entity: Entity, keys: readonly Tuple[], lock: Lock, partsFor: PartsFor): Promise<PartRowsByKey>
}

/** Whether a replica is the one in its group that a query reads. */
export type Readable = (replica: Placement) => boolean

/**
 * The replicas that one attempt uses, as its row store sees them. Each group's replicas are chosen once, on first use.
 * If a chosen one goes down and another can take its place, the attempt is aborted.
 */
export interface ReplicaView {
  narrow(placement: Placement): Placement
  readonly readable: Readable
  /** For each other chosen replica of the entity, a `readable` that makes a query read that one. */
  alternatives(entity: Entity): Iterable<Readable>
  /** In a repair, the replicas to copy from. The first supplies the rows, and the others must agree with it. */
  originals(): Placement[]
  /** `CONFLICT` if a chosen replica has fallen behind since it was chosen. */
  assertCurrent(): void
  /**
   * Compares one row across the chosen replicas. If they disagree, those in the minority become stale and this throws
   * `CONFLICT`; without a majority it throws `BAD_SOURCE_VALUE`.
   */
  compare(entity: Entity, rowIn: (replica: Placement) => NamedRow | undefined): void
  /** Enforces the part's write policy, and notes the row's key, if given, for the replicas that miss the write. */
  noteWrite(part: Part, row?: NamedRow): void
}

/** The same replicas, as the transaction that owns them sees them. */
export interface ReplicaSession extends ReplicaView {
  /** Logs the keys that the other replicas will miss. Its result is what a commit needs; `undefined` if nothing is. */
  prepare(): Promise<ReplicaFallback> | undefined
  /** `inDoubt`: the attempt's commit may still take effect. */
  end(inDoubt: boolean): void
  /** After a source was found unavailable: whether another attempt would choose other replicas. */
  canFailOver(): Promise<boolean>
}
