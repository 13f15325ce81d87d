/**
 * The half of a SQL adapter that needs no connection: it turns selects and writes into SQL with Entente's
 * meaning, and result cells into canonical values. Each engine's `language.ts` says what its sessions must
 * have set, and in what form its driver must hand over cells.
 */
import type { Column, Grade, LocalFilter, Select, Statement } from '../../src/source/select.ts'
import type { ColumnInfo, TableInfo, TableName, TableStatistics } from '../../src/source/table.ts'
import type { Delete, Insert, Update } from '../../src/source/write.ts'
import type { Params } from '../../src/values/operand.ts'
import type { Row, Value } from '../../src/values/types.ts'

/** PostgreSQL is only ever given strings and nulls. */
export type Parameter = string | number | bigint | Buffer | null

/** A row as the driver hands it over: an array of cells. */
export type RawRow = unknown[]

/** SQL with the engine's own placeholders, and their values. */
export interface Command {
  readonly sql: string
  readonly params: Parameter[]
  /** This text is unlikely to come again, so it is not worth keeping prepared. */
  readonly once?: boolean
}

export type Run = (sql: string, params?: Parameter[]) => Promise<RawRow[]>

export interface SqlStatement extends Statement {
  /** The SQL is one of a few texts, whatever the values, so it is worth preparing. */
  bind(params: Params): Command
  /** Changes the rows in place. */
  decode(rows: RawRow[]): Row[]
}

export interface SqlColumn extends ColumnInfo {
  /** Computed from other columns: it cannot be written. */
  readonly computed: boolean
  /** Filled from a counter: an identity, a serial, `AUTO_INCREMENT`, or SQLite's row id. */
  readonly counter: boolean
  /** Set by the engine on every update, as with `ON UPDATE CURRENT_TIMESTAMP`. */
  readonly volatile: boolean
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
}

export interface SqlTable extends TableInfo {
  /** The quoted, qualified name. */
  readonly sql: string
  readonly columns: readonly SqlColumn[]
  /** The primary key, else a unique index without nulls, else empty. */
  readonly identity: readonly string[]
  /** Whether a trigger or a rule of this very table runs on writes. */
  readonly triggers: boolean
  readonly referrers: readonly Referrer[]
  /** What an insert says before `values`, so that it may give a value to a counter. */
  readonly overriding?: string | undefined
  /** Which writes the server can end with `RETURNING`. */
  readonly returns: Readonly<Record<'insert' | 'update' | 'delete', boolean>>
}

/** One statement of a write. `size` is how many of its rows or tuples it covers. */
export interface Batch extends Command {
  readonly size: number
}

/**
 * Wherever a method takes SQL (`returning`, `output`), that is expressions without placeholders over the
 * table's unqualified columns. Writes throw `BAD_INPUT` before any batch is handed out.
 */
export interface Language {
  readonly listLengthMax: number

  tables(run: Run): Promise<TableName[]>
  /** `BAD_CONFIG` if there is no such table. The message does not name the source. */
  describe(run: Run, name: TableName): Promise<SqlTable>
  statistics(run: Run, table: TableInfo): Promise<TableStatistics>

  grade(filter: LocalFilter): Grade
  compile(select: Select): SqlStatement | undefined

  quote(identifier: string): string
  /** The expression that reads a column, and what turns its cell into a value. */
  reading(column: Column): { readonly sql: string; readonly decode: (cell: unknown) => Row[number] }
  /** What a write would store. `BAD_INPUT` if the column cannot hold the value exactly. */
  encode(column: Column, value: Value): Parameter

  /** The rows in their order. `insert.returning` is ignored: pass what `reading` gives. */
  insert(insert: Insert, returning?: readonly string[]): Batch[]
  /** No row is matched by two batches, unless the update changes a column of its own match. */
  update(update: Update, returning?: readonly string[]): Batch[]
  delete(write: Delete, returning?: readonly string[]): Batch[]
  /** Selects the rows that the write would match, locked for update where the engine has row locks. */
  matching(write: Update | Delete, output: readonly string[]): Batch[]
}
