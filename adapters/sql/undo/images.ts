import type { Parameter, SqlColumn, SqlCommand, SqlTable } from '../compiler/contract.ts'
import type { Send } from '../driver/connection.ts'

/** How an engine's stored values are spelt in images. The decision log keeps these texts, so they must never change. */
export interface ImageFormat {
  /** The expression that reads the column, whose quoted name is `sql`. */
  select(column: SqlColumn, sql: string): string
  text(column: SqlColumn, cell: unknown): string
  /** What stores exactly the value that had this text. */
  parameter(column: SqlColumn, text: string): Parameter
  /** The placeholder with a cast, if the parameter for this text needs one to be stored as it was. */
  cast?(text: string, placeholder: string): string | undefined
  /** The placeholder, with the cast that comparing it with the column needs. */
  slot?(column: SqlColumn, placeholder: string): string
  /** Needed if the engine has tables without transactions, or writes without `RETURNING`. */
  readonly predictor?: WritePredictor
}

/** Tells what a write will store before it has run. */
export interface WritePredictor {
  /** The text that the column will have once it is given this parameter, if that is certain. */
  stored(column: SqlColumn, parameter: NonNullable<Parameter>): string | undefined
  /** The condition that the column has exactly this text. */
  holds(column: SqlColumn, sql: string, text: string | null): SqlCommand
  /** The next values of the table's counter. They are not reserved. */
  nextKeys(send: Send, table: SqlTable, counter: string, count: number): Promise<string[]>
}
