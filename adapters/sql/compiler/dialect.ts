/** What differs between the SQL engines. `languageOf` makes a whole language of it. */
import type { Knex } from 'knex'
import type { Lock } from '../../../src/source/index.ts'
import type { Direction, PatternSyntax, TypeName, Value } from '../../../src/values/index.ts'
import type { ColumnCodec, Comparand } from '../codecs/codec.ts'
import type { Parameter, SqlColumn, SqlCompiler, SqlTable } from './contract.ts'
import type { CommandBuilder, Placeholders } from './template.ts'

/** A column as its table's description has it, and the type that it is read or written as. */
export interface ColumnUse<C extends SqlColumn = SqlColumn> {
  readonly column: C
  /** Its quoted name, qualified where it must be. */
  readonly sql: string
  readonly type: TypeName
  /** For messages: the table and the column. */
  readonly label: string
}

export interface Dialect<C extends SqlColumn = SqlColumn, T extends SqlTable = SqlTable>
  extends Pick<
      SqlCompiler,
      'listLengthMax' | 'beforeCatalog' | 'tables' | 'describe' | 'fingerprints' | 'statistics' | 'quote' | 'rounded'
    >,
    Placeholders {
  readonly knex: Knex
  /** The `limit` that is none. */
  readonly unlimited: string
  /** What follows the table's name to insert one row of defaults. */
  readonly defaultRow: string
  /** A condition that always holds, and lets the session cancel a statement where the engine cannot. */
  readonly heartbeat?: string
  /** The syntaxes that `match` reproduces. */
  readonly patterns: readonly PatternSyntax[]

  /** The parameter for a number of rows. */
  count(digits: string): Parameter
  codec(use: ColumnUse<C>): ColumnCodec
  /** The expressions, taken together, are one of two or more rows. */
  among(comparands: readonly Comparand[], rows: readonly (readonly Parameter[])[], draft: CommandBuilder): string
  /** A table `parent` with a row for each parameter, in its column `key`. Absent without lateral joins. */
  parents?(comparand: Comparand, parameters: readonly Parameter[], draft: CommandBuilder): string
  match(text: string, syntax: PatternSyntax, pattern: string, draft: CommandBuilder): string
  /** Any value as text that tells it from others. */
  asText(sql: string): string
  /** `direction.nullsFirst` matters only if the expression is `nullable`. */
  order(sql: string, direction: Direction, nullable: boolean): string
  /** The clause that locks the rows read from these tables, by their aliases; empty if there is none. */
  lock(lock: Lock, tables: readonly (readonly [alias: string, table: T])[]): string

  /** `BAD_INPUT` if the column cannot hold the value exactly. */
  encode(use: ColumnUse<C>, value: NonNullable<Value>): Parameter
  /** The column's value plus `amount`, exactly. */
  add(use: ColumnUse<C>, amount: NonNullable<Value>, draft: CommandBuilder): string
  /** An expression of the type that `add` gives, which fails the statement. Absent if `add` checks by itself. */
  refusal?(use: ColumnUse<C>): string
}
