/** The seam between a driver and what the SQL adapters share. */

/** A statement, with the engine's own placeholders. */
export interface Sql {
  readonly text: string
  readonly values: readonly unknown[]
}

/**
 * A row as the driver gives it, with nothing rounded.
 *
 * | engine | cells |
 * |---|---|
 * | PostgreSQL | the server's text, with times in UTC and ISO style, and bytes in hex |
 * | MySQL | numbers, but text for BIGINT, DECIMAL, JSON and times (in UTC); a Buffer for bytes and BIT |
 * | SQLite | a bigint for INTEGER, a number for REAL, text, a Uint8Array |
 */
export type RawRow = unknown[]

export interface Result {
  readonly rows: RawRow[]
  /** The rows that a write matched, changed or not. */
  readonly count: number
  /** MySQL's first generated key. */
  readonly insertId?: string | undefined
}

/** Runs one statement on some connection. */
export type Ask = (text: string, values?: readonly unknown[]) => Promise<RawRow[]>
