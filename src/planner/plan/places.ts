/** A bad value remembers where it is stored, so that the error can say what to mend. */
import type { TableName } from '../../source/index.ts'
import { BadValue, type Cell, type Typed } from '../../values/index.ts'

export class PlacedValue extends BadValue {
  readonly #place: string

  constructor({ stored, reason }: BadValue, place: string) {
    super(stored, reason)
    this.#place = place
  }

  /** Not a property, so that equal bad values of two tables have one `keyOf`. */
  get place(): string {
    return this.#place
  }
}

export const tableText = ({ schema, table }: TableName): string => (schema ? `${schema}.${table}` : table)

export const placeOf = (source: string, table: TableName, columns: readonly Typed[]): string =>
  `source ${source}, table ${tableText(table)}, column ${columns.map(({ name }) => name).join(' and ')}`

export function placed(cell: Cell, place: string | undefined): Cell {
  return place && cell instanceof BadValue && !(cell instanceof PlacedValue) ? new PlacedValue(cell, place) : cell
}
