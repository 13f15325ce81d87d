/**
 * A codec describes one column read as one of Entente's types: how its cells are decoded, and which SQL expressions
 * compare exactly as the decoded values do. Each engine builds the codecs for its own column types. The compiler builds
 * every filter, order and aggregate from them, and does not push down what a codec lacks.
 *
 * A stored value is "good" if it decodes to a value of the type, and "bad" if it decodes to a `BadValue`.
 */

import { EntenteError, entry, perObject, quote } from '../../../src/runtime/index.ts'
import type { Column } from '../../../src/source/index.ts'
import {
  BadValue,
  type Cell,
  cast,
  isNumeric,
  isTemporal,
  type Row,
  readStored,
  readText,
  type Stored,
  type TypeName,
  temporalToMs,
  type Value,
} from '../../../src/values/index.ts'
import type { Parameter, RawRow, SqlColumn, SqlCompiler, SqlTable } from '../compiler/contract.ts'
import type { ParameterCast, SqlNode } from '../compiler/sql-node.ts'

/** A column of a described table, and the type that a statement reads or writes it as. */
export interface ColumnUse<C extends SqlColumn = SqlColumn> {
  readonly column: C
  /** Its quoted name, qualified by the table's alias if there is one. */
  readonly sql: string
  readonly type: TypeName
  /** `table.column`, for messages. */
  readonly label: string
}

export function columnUseOf(
  dialect: Pick<SqlCompiler, 'quote'>,
  { table, name, type }: Column,
  alias?: string,
): ColumnUse {
  const { columns, name: tableName } = table.info as SqlTable
  const column = columns.find((candidate) => candidate.name === name)
  if (!column) throw new EntenteError('BAD_CONFIG', `the table ${quote(tableName.table)} has no column ${quote(name)}`)
  const quoted = dialect.quote(name)
  return { column, type, sql: alias ? `${alias}.${quoted}` : quoted, label: `${tableName.table}.${name}` }
}

/** Builds each codec once, and keeps it for as long as its table's description is in use. */
export function withCodecCache(build: (use: ColumnUse) => ColumnCodec): (use: ColumnUse) => ColumnCodec {
  const codecsOf = perObject((_: SqlColumn) => new Map<string, ColumnCodec>())
  return (use) => entry(codecsOf(use.column), `${use.type} ${use.sql}`, () => build(use))
}

/** Turns a driver's cell into a value. It is never called with null. */
export type Decode = (cell: unknown) => Cell

/** For cells that the driver delivers in canonical form. `rowDecoder` skips such columns. */
export const asIs: Decode = (cell) => cell as Cell

/** An expression, and how to write a parameter that is compared with it. */
export interface Comparand {
  readonly sql: string
  /** The cast that makes the comparison with a parameter exact. */
  readonly parameterCast: ParameterCast
  /** The parameter's type, where lists are sent as arrays. */
  readonly element?: string | undefined
  /** Expressions with the same domain can be joined efficiently, by an index or a hash table. */
  readonly domain?: string | undefined
}

/** The condition `expression operator parameter`. */
export function comparison({ sql, parameterCast }: Comparand, operator: string, value: Parameter): SqlNode {
  return { kind: 'list', separator: ' ', items: [sql, operator, { kind: 'parameter', value, cast: parameterCast }] }
}

/**
 * Where a value lies among those that can be stored: at `parameter` (side 0), or just below (-1) or above (1)
 * it with nothing between. So `> 1.5` on integers is `> 1`, and no engine ever rounds a parameter.
 */
export interface StoredPosition {
  readonly parameter: Parameter
  readonly side: number
}

export const exactPosition = (parameter: Parameter): StoredPosition => ({ parameter, side: 0 })

/** An expression that never fails, and is equal for equal values only. No bad value equals a good one in it. */
export interface ComparableTerm extends Comparand {
  /** A term without an order returns `undefined` if no stored value can equal this one. */
  place(value: NonNullable<Value>): StoredPosition | undefined
  /** Decodes the result of this expression, which may differ from the column's own cell. */
  readonly decode: Decode
  /** The expression is null for a bad value, so a comparison needs no guard. */
  readonly screened?: boolean
  /** What the engine cannot do with it exactly: sort and group, or find the least and greatest. */
  readonly lacks?: 'sorting' | 'extremes' | undefined
}

/** An equality that may match extra rows, but can use the column's index. */
export interface IndexLookup extends Comparand {
  /** Parameters that together match every row with this value; `undefined` if the engine might refuse them. */
  spellings(value: NonNullable<Value>): Parameter[] | undefined
  /** A value may have more than one spelling. */
  readonly several?: boolean
}

/** Implements `Select.alike`: maps each key of a set to one representative. Its result is decoded as the column is. */
export interface AlikeExpression {
  readonly shown: SqlNode
  forSets(sets: readonly (readonly Value[])[]): SqlNode
}

export interface ColumnCodec {
  /** The expression to select. It is null only where the column is. */
  readonly sql: string
  readonly decode: Decode
  /** Holds for a stored value that is not null but is read as null, such as MySQL's zero date. */
  readonly blank?: string | undefined
  /** Holds for good values only; absent if all are good. `false`: SQL cannot tell them from bad ones. */
  readonly good?: string | false | undefined
  /** The term for equality, grouping and joins. */
  readonly equal?: ComparableTerm | undefined
  /** A term that also sorts as the values do. */
  readonly ordered?: ComparableTerm | undefined
  readonly lookup?: IndexLookup | undefined
  /** A condition that can use an index, and holds at least for the values from `low` to `high`; null is no bound. */
  readonly span?: ((low: Value, high: Value) => SqlNode | undefined) | undefined
  /** Text that patterns can be matched against, code point by code point. */
  readonly text?: string | undefined
  /** A condition that can use an index, and holds at least for the texts with this prefix. */
  readonly prefixed?: ((prefix: string) => SqlNode | undefined) | undefined
  readonly sum?: SumExpression | undefined
  readonly alike?: AlikeExpression | undefined
}

export interface SumExpression {
  /** The aggregate, which sorts as its value does. */
  readonly sql: string
  readonly decode: Decode
  /** A bad value makes the result bad by itself, as NaN does. */
  readonly showsBad?: boolean
}

export const equalAndOrdered = (term: ComparableTerm): Pick<ColumnCodec, 'equal' | 'ordered'> => ({
  equal: term,
  ordered: term,
})

/** Joins conditions that have no parameters with `and`; `undefined` if none is given. */
export function allOf(...conditions: readonly (string | false | undefined)[]): string | undefined {
  return conditions.filter(Boolean).join(' and ') || undefined
}

export const isNullSql = (codec: ColumnCodec): string =>
  codec.blank ? `(${codec.sql} is null or ${codec.blank})` : `${codec.sql} is null`

export const isNotNullSql = (codec: ColumnCodec): string =>
  codec.blank ? `not (${codec.blank})` : `${codec.sql} is not null`

/** The condition that keeps bad values out of a comparison of the term, if one is needed. */
export const goodValueGuard = (codec: ColumnCodec, term: ComparableTerm): string | false | undefined =>
  !term.screened && codec.good

/** One output of a select. */
export interface SelectedOutput {
  readonly sql: string
  readonly decode: Decode
  /** An extra result column, which gives the stored text where the output is bad, and otherwise null. */
  readonly bad?: { readonly sql: string; readonly type: TypeName } | undefined
}

/** Decodes result rows in place, a column at a time, and removes the extra columns that report bad values. */
export function rowDecoder(selected: readonly SelectedOutput[]): (rows: RawRow[]) => Row[] {
  const steps = selected.flatMap(({ decode }, index) => (decode === asIs ? [] : [{ decode, index }]))
  const probes = selected.flatMap(({ bad }, index) =>
    bad ? [{ index, reason: `does not fit the type ${bad.type}` }] : [],
  )
  const width = selected.length
  const trimmed = probes.length > 0 || width === 0
  return (rows) => {
    for (const { decode, index } of steps) {
      for (const row of rows) {
        const cell = row[index]
        if (cell !== null) row[index] = decode(cell)
      }
    }
    if (trimmed) {
      for (const row of rows) {
        for (const [position, { index, reason }] of probes.entries()) {
          const stored = row[width + position]
          if (stored !== null) row[index] = new BadValue(storedText(stored), reason)
        }
        row.length = width
      }
    }
    return rows as Row[]
  }
}

const storedText = (cell: unknown): string => String(cell instanceof Uint8Array ? Buffer.from(cell) : cell)

export const readAs =
  (type: TypeName): Decode =>
  (cell) =>
    readStored(type, cell as Stored)

/** Converts a value from the type that a column holds to the type that it is read as. */
function fromHeld(held: TypeName, type: TypeName, cell: Cell): Cell {
  if (held === type || typeof cell !== 'string') return cast(held, type, cell)
  if (held === 'string') return readText(type, cell)
  return isNumeric(held) && isTemporal(type) ? readStored(type, Number(cell)) : cast(held, type, cell)
}

/** The inverse of `fromHeld`: the stored value that is read as this one; `undefined` if there is none. */
export function toHeld(held: TypeName, type: TypeName, value: NonNullable<Value>): NonNullable<Value> | undefined {
  if (held === type) return value
  const stored = candidate(held, type, value)
  return stored === null || stored instanceof BadValue || fromHeld(held, type, stored) !== value ? undefined : stored
}

function candidate(held: TypeName, type: TypeName, value: NonNullable<Value>): Cell {
  if (isTemporal(type) && isNumeric(held)) return readStored(held, temporalToMs(String(value)).ms / 1000)
  if (type === 'uuid' && held === 'bytes') return `\\x${String(value).replaceAll('-', '')}`
  return cast(type, held, value)
}

export function converting(held: TypeName, type: TypeName, decode: Decode): Decode {
  if (held === type || (held === 'bigint' && type === 'numeric')) return decode
  return decode === asIs ? (cell) => fromHeld(held, type, cell as Cell) : (cell) => fromHeld(held, type, decode(cell))
}

/**
 * Adapts the codec of a column's own type to another type. If the conversion is one-to-one, equality is still tested on
 * the column itself, so its index can be used. `spelled` is the codec of the column converted to text by the engine.
 */
export function converted(own: ColumnCodec, held: TypeName, type: TypeName, spelled?: ColumnCodec): ColumnCodec {
  if (held === type) return own
  const plain = { sql: own.sql, decode: converting(held, type, own.decode), blank: own.blank }
  const oneToOne = type === 'string' || type === 'bytes' || held === 'boolean'
  if (!oneToOne || !own.equal) return { ...plain, good: false }
  const term = own.equal
  const asHeld = (value: NonNullable<Value>): NonNullable<Value> | undefined => toHeld(held, type, value)
  const equal: ComparableTerm = {
    ...term,
    domain: undefined,
    decode: converting(held, type, term.decode),
    place(value) {
      const stored = asHeld(value)
      return stored === undefined ? undefined : term.place(stored)
    },
  }
  const { lookup } = own
  const total = type === 'string' ? held !== 'bytes' : held === 'string' || (held === 'boolean' && isNumeric(type))
  return {
    ...plain,
    good: total && own.good,
    equal,
    ...(type === 'string' && { ordered: spelled?.ordered, text: spelled?.text }),
    lookup: lookup && { ...lookup, domain: undefined, spellings: (value) => lookup.spellings(asHeld(value) ?? value) },
  }
}

/** Sixteen bytes can be read as a uuid, and sort as it does. `sized` tests the length, unless that is fixed at 16. */
export function bytesCodec(own: ColumnCodec, type: TypeName, sized: string | undefined): ColumnCodec {
  if (type !== 'uuid' || !own.equal) return converted(own, 'bytes', type)
  const term = own.equal
  const decode = converting('bytes', type, own.decode)
  const place: ComparableTerm['place'] = (value) => term.place(toHeld('bytes', type, value) ?? value)
  return { sql: own.sql, decode, good: sized, ...equalAndOrdered({ ...term, decode, place }) }
}
