/**
 * The half of a SQL adapter that needs no connection: it turns selects and writes into SQL with Entente's
 * meaning, and result cells into canonical values. Each engine's `compiler.ts` says which session
 * settings it needs, and in what form its driver must deliver cells.
 */
import type {
  Column,
  ColumnInfo,
  Delete,
  Grade,
  Insert,
  LocalFilter,
  Select,
  Statement,
  TableInfo,
  TableName,
  TableStatistics,
  Update,
} from '../../../src/source/index.ts'
import type { Params, Row, Value } from '../../../src/values/index.ts'
import type { UpdateNode } from './sql-node.ts'
import type { SqlPrinter } from './sql-printer.ts'

/** PostgreSQL is only ever given strings and nulls. */
export type Parameter = string | number | bigint | Buffer | null

/** A row as the driver hands it over: an array of cells. */
export type RawRow = unknown[]

/** SQL with the engine's own placeholders, and their values. */
export interface SqlCommand {
  readonly sql: string
  readonly params: Parameter[]
  /** This text is unlikely to come again, so it is not worth keeping prepared. */
  readonly once?: boolean
}

export type RunSql = (sql: string, params?: Parameter[]) => Promise<RawRow[]>

export interface SqlStatement extends Statement {
  /** The SQL is one of a few texts, whatever the values, so it is worth preparing. */
  bind(params: Params): SqlCommand
  /** Decodes the rows in place. */
  decode(rows: RawRow[]): Row[]
}

export interface SqlColumn extends ColumnInfo {
  /** Computed from other columns: it cannot be written. */
  readonly computed: boolean
  /** Filled from a counter: an identity, a serial, `AUTO_INCREMENT`, or SQLite's row id. */
  readonly counter: boolean
  /** Set by the engine on every update, as with `ON UPDATE CURRENT_TIMESTAMP`. */
  readonly volatile: boolean
  /** An expression that makes the column's default, as a value of its type. Absent if only an insert can. */
  readonly defaultSql?: string | undefined
  /** Identifies its equality rules, such as its collation, if a foreign key may join columns whose rules differ. */
  readonly equality?: string | undefined
}

/** `none` stands for both `RESTRICT` and `NO ACTION`. */
export type ReferentialAction = 'none' | 'cascade' | 'set null' | 'set default'

/** Another table's (or this one's) foreign key to this table. */
export interface Referrer {
  /** The id of the table that has the key. */
  readonly id: string
  readonly table: TableName
  readonly columns: readonly string[]
  readonly targetColumns: readonly string[]
  readonly onDelete: ReferentialAction
  readonly onUpdate: ReferentialAction
  /** Its check may be put off until the commit. */
  readonly deferrable?: boolean | undefined
  /** Its columns are known to have an index. This is not in the fingerprint, so only speed may depend on it. */
  readonly indexed?: boolean | undefined
  /** The engine has validated it for all rows, so none is an orphan. */
  readonly validated?: boolean | undefined
}

/** What is added to a table's own description: the state of the catalog that it shows, and the tables behind it. */
export interface TableResolution {
  /** What `SqlCompiler.fingerprints` answered before the table was described. */
  readonly fingerprint: string
  /** What the table's `guard` answered. */
  readonly guardAnswer: string
  /** By id, the tables that a write here can cascade to, directly or not. */
  readonly cascadeTargets: ReadonlyMap<string, SqlTable>
}

/** A table as read from the catalog. Its `capturable` and `reaches` do not yet take cascades into account. */
export type UnresolvedTable<T extends SqlTable = SqlTable> = Omit<T, keyof TableResolution>

/** A check of a table's definition that is cheap enough for every transaction. */
export interface DefinitionGuard {
  /** These statements block changes to the columns until the transaction ends. The last one returns the definition. */
  readonly requests: readonly (SqlCommand & { readonly plain?: boolean })[]
  /** The guard must be answered before the statement is sent, since the table may no longer be transactional. */
  readonly awaited?: boolean
  /** In a serializable transaction they see the catalog as it was when that began. */
  readonly readsSnapshot?: boolean
  /**
   * A cheaper statement that takes the same lock and answers with one value. While a connection keeps it prepared, that
   * value stays the same only as long as the definition does.
   */
  readonly probe?: SqlCommand | undefined
}

/** Finds stored values that the table would refuse if they were written again. */
export interface LegacyTest {
  /** The condition that a row has such a value. */
  readonly sql: string
  /** The column, if the test concerns only one. */
  readonly column?: string
}

export interface SqlTable extends TableInfo, TableResolution {
  /** The quoted, qualified name. */
  readonly sql: string
  readonly columns: readonly SqlColumn[]
  /** The primary key, else a unique index without nulls, else empty. */
  readonly identity: readonly string[]
  /** Whether a trigger or a rule of this very table runs on writes. */
  readonly triggers: boolean
  readonly referrers: readonly Referrer[]
  readonly guard: DefinitionGuard
  /** A rule or trigger may store a new row elsewhere, and then the insert neither counts nor returns it. */
  readonly redirectsInserts?: boolean | undefined
  /** For a table without transactions, where an undo cannot be tried out. */
  readonly legacyTests?: readonly LegacyTest[] | undefined
  /** A table that this user cannot see, in another database, may have a cascading key to it. */
  readonly mayHideCascades?: boolean | undefined
  /** Some of its foreign keys are checked only at the commit, and no statement can ask for that sooner. */
  readonly defersKeys?: boolean | undefined
  /** An insert must say `overriding system value` to give a value to one of its generated columns. */
  readonly needsOverriding?: boolean | undefined
  /** Which writes the server can end with `RETURNING`. */
  readonly returns: Readonly<Record<'insert' | 'update' | 'delete', boolean>>
}

/** One statement of a write. `size` is how many of its rows or tuples it covers. */
export interface WriteBatch extends SqlCommand {
  readonly size: number
}

/**
 * Wherever a method takes SQL (`returning`, `output`), that is expressions without placeholders over the
 * table's unqualified columns. Writes throw `BAD_INPUT` before any batch is handed out.
 */
export interface SqlCompiler {
  readonly printer: SqlPrinter
  readonly listLengthMax: number
  /** Is sent before each query on the catalog, in the same transaction. */
  readonly beforeCatalog?: SqlCommand | undefined

  tables(run: RunSql): Promise<TableName[]>
  /** `BAD_CONFIG` if there is no such table. The message does not name the source. */
  describe(run: RunSql, name: TableName): Promise<UnresolvedTable>
  /**
   * For each table, a text that changes whenever its description would. It takes no lock. Unless `fresh`,
   * facts that are costly to learn may be a little old.
   */
  fingerprints(run: RunSql, names: readonly TableName[], fresh: boolean): Promise<string[]>
  statistics(run: RunSql, table: TableInfo): Promise<TableStatistics>

  grade(filter: LocalFilter): Grade
  compile(select: Select): SqlStatement | undefined

  quote(identifier: string): string
  /** The expression that reads a column, and what turns its cell into a value. */
  reading(column: Column): { readonly sql: string; readonly decode: (cell: unknown) => Row[number] }
  /** The parameter that a write would send. Throws `BAD_INPUT` if the column cannot hold the value exactly. */
  encode(column: Column, value: Value): Parameter
  /** For a type that only the engine can parse: a query that returns one of the texts that it would round. */
  rounded?(column: Column, texts: readonly string[]): SqlCommand | undefined

  /** Inserts the rows in order. `insert.returning` is ignored: pass the expressions that `reading` gives. */
  insert(insert: Insert, returning?: readonly string[]): WriteBatch[]
  /** The `set` clause of an update, for a caller that supplies its own `where`. */
  assignments(update: Update): UpdateNode['assignments']
  /** No row is matched by two batches, unless the update changes a column of its own match. */
  update(update: Update, returning?: readonly string[]): WriteBatch[]
  delete(write: Delete, returning?: readonly string[]): WriteBatch[]
  /** Selects the rows that the write would match, locked for update where the engine has row locks. */
  matching(write: Update | Delete, output: readonly string[]): WriteBatch[]
}
