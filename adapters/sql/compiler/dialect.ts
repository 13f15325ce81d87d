/**
 * What a SQL engine supplies so that `compilerOf` can build a compiler for it: its catalog queries, the codecs and
 * arithmetic of its types, and a printer for its syntax.
 */
import type { PatternSyntax, Value } from '../../../src/values/index.ts'
import type { ColumnCodec, ColumnUse, Comparand } from '../codecs/codec.ts'
import type { Parameter, SqlColumn, SqlCompiler } from './contract.ts'
import type { SqlNode } from './sql-node.ts'

export interface Dialect<C extends SqlColumn = SqlColumn>
  extends Pick<
    SqlCompiler,
    | 'printer'
    | 'listLengthMax'
    | 'beforeCatalog'
    | 'tables'
    | 'describe'
    | 'fingerprints'
    | 'statistics'
    | 'quote'
    | 'rounded'
  > {
  /** A condition that always holds, and lets the session cancel a statement where the engine itself cannot. */
  readonly heartbeat?: string
  /** The pattern syntaxes that the printer's `match` reproduces exactly. */
  readonly patterns: readonly PatternSyntax[]

  /** The parameter for a limit or an offset. */
  count(digits: string): Parameter
  codec(use: ColumnUse<C>): ColumnCodec
  /** A table named `parent` with a row for each parameter, in its column `key`. Absent without lateral joins. */
  parentKeys?(comparand: Comparand, parameters: readonly Parameter[]): SqlNode
  /** Converts any value to a text that differs for different values. */
  asText(sql: string): string

  /** Throws `BAD_INPUT` if the column cannot hold the value exactly. */
  encode(use: ColumnUse<C>, value: NonNullable<Value>): Parameter
  /** The column's value plus `amount`, without rounding. */
  add(use: ColumnUse<C>, amount: NonNullable<Value>): SqlNode
  /** An expression of the same type as `add`, which fails the statement. Absent if `add` checks ranges itself. */
  refusal?(use: ColumnUse<C>): string
}
