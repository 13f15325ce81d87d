import type { Knex } from 'knex'

/** A table of the sample, as its own applications made it. */
export interface SampleTable {
  readonly name: string
  /** The first is the key. */
  readonly columns: readonly string[]
  readonly rows: readonly (readonly (string | number | null)[])[]
  define(table: Knex.CreateTableBuilder): void
}
