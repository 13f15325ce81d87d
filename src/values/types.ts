import type { TemporalType } from './time.ts'

export const typeNames = [
  'int',
  'float',
  'string',
  'boolean',
  'bigint',
  'numeric',
  'date',
  'timestamp',
  'timestamptz',
  'uuid',
  'json',
  'bytes',
] as const

export type TypeName = (typeof typeNames)[number]

/**
 * A value in canonical form. Each value of a type has one spelling, so `===` is equality and a value
 * is its own hash key.
 *
 * | type | form |
 * |---|---|
 * | `int` (32 bits), `float` (finite, never -0) | a number |
 * | `bigint` (64 bits), `numeric` | `'-12.5'`: no exponent, no leading or trailing zeros |
 * | `date`, `timestamp` | `'2024-03-31'`, `'2024-03-31T02:30:00.0009'`: years 1 to 9999, no trailing zeros |
 * | `timestamptz` | the `timestamp` in UTC, then `'+00:00'` |
 * | `uuid`, `bytes` | lower case; `'\\x01ff'` |
 * | `json` | its text, keys sorted, no blanks; JSON's null is `'null'` |
 */
export type Value = string | number | boolean | null

/**
 * Stands in a row for a stored value that does not fit its type. It is not null, satisfies no
 * comparison, joins nothing, and makes a sum, minimum or maximum over it bad too.
 */
export class BadValue {
  constructor(
    /** The stored value, as text. */
    readonly stored: string,
    /** Completes "the value …", as in `is not an int`. */
    readonly reason: string,
  ) {}
}

/** A bad value that knows where it is stored, so that its error can say what to correct. */
export class PlacedValue extends BadValue {
  readonly #place: string

  constructor({ stored, reason }: BadValue, place: string) {
    super(stored, reason)
    this.#place = place
  }

  /** A getter, which `keyOf` does not see, so that equal bad values from two tables have the same key. */
  get place(): string {
    return this.#place
  }
}

/** Records where a bad value is stored, unless that is already known. */
export function placed(cell: Cell, place: string | undefined): Cell {
  return place && cell instanceof BadValue && !(cell instanceof PlacedValue) ? new PlacedValue(cell, place) : cell
}

export type Cell = Value | BadValue
export type GoodValue = NonNullable<Value>
export type Row = Cell[]

/** Whether the cell has a value that can be compared. */
export const isGood = (cell: Cell | undefined): cell is GoodValue =>
  cell !== null && cell !== undefined && !(cell instanceof BadValue)

/** A row by field name. Where a row is only partly known, the unknown fields are absent. */
export type NamedRow = Readonly<Record<string, Cell>>

/** A field, a column, or anything else that has values. */
export interface Typed {
  readonly name: string
  readonly type: TypeName
}

export function isNumeric(type: TypeName): boolean {
  return type === 'int' || type === 'bigint' || type === 'numeric' || type === 'float'
}

export const isExactNumber = (type: TypeName): boolean => isNumeric(type) && type !== 'float'

export function isTemporal(type: TypeName): type is TemporalType {
  return type === 'date' || type === 'timestamp' || type === 'timestamptz'
}

/** A `Map` key that is equal for equal lists of values. */
export function keyOf(cells: readonly Cell[]): Value {
  const first = cells[0]
  return cells.length === 1 && first !== undefined && !(first instanceof BadValue) ? first : JSON.stringify(cells)
}
