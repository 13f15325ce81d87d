/**
 * A lens is one column seen as one type: how its cells are read, and which SQL expressions compare as the
 * values that are shown. Each engine makes the lenses for its own types. All else is built from them, and
 * what a lens lacks is not pushed to the source.
 */

import {
  BadValue,
  type Cell,
  cast,
  isNumeric,
  isTemporal,
  readStored,
  readText,
  type Stored,
  type TypeName,
  temporalToMs,
  type Value,
} from '../../../src/values/index.ts'
import type { Parameter } from '../compiler/contract.ts'
import type { CommandBuilder } from '../compiler/template.ts'

/** Never given null. */
export type Decode = (cell: unknown) => Cell

/** For cells that are canonical as they come. Rows skip it. */
export const asIs: Decode = (cell) => cell as Cell

/** An expression, and how to write a parameter that is compared with it. */
export interface Comparand {
  readonly sql: string
  /** A placeholder, with the cast that makes the comparison exact. */
  readonly slot: string
  /** The parameter's type, where lists are sent as arrays. */
  readonly element?: string | undefined
  /** Two expressions of one domain can be joined on, and not by comparing every pair of rows. */
  readonly domain?: string | undefined
}

/**
 * Where a value lies among those that can be stored: at `parameter` (side 0), or just below (-1) or above (1)
 * it with nothing between. So `> 1.5` on integers is `> 1`, and no engine ever rounds a parameter.
 */
export interface StoredPosition {
  readonly parameter: Parameter
  readonly side: number
}

export const at = (parameter: Parameter): StoredPosition => ({ parameter, side: 0 })

/** An expression that never fails, and is equal for equal values only. No bad value equals a good one in it. */
export interface ComparableTerm extends Comparand {
  /** `undefined`, from a term that has no order: nothing stored equals the value. */
  place(value: NonNullable<Value>): StoredPosition | undefined
  /** Reads the expression's own result. */
  readonly decode: Decode
  /** It is null for a bad value. */
  readonly screened?: boolean
  /** What the engine cannot do with it exactly: sort and group, or find the least and greatest. */
  readonly lacks?: 'sorting' | 'extremes' | undefined
}

/** A looser equality that the column's index serves. */
export interface IndexLookup extends Comparand {
  /** Parameters that between them find every row with this value; `undefined` if the engine might refuse them. */
  spellings(value: NonNullable<Value>): Parameter[] | undefined
  readonly several?: boolean
}

/** An expression with the meaning of a select's `alike`. Its result is read as the column is. */
export interface AlikeExpression {
  readonly shown: string
  fill(sets: readonly (readonly Value[])[], draft: CommandBuilder): string
}

export interface ColumnCodec {
  /** The expression to select. It is null only where the column is. */
  readonly sql: string
  readonly decode: Decode
  /** Holds for a stored value that reads as null. */
  readonly blank?: string | undefined
  /** Holds for good values only; absent if all are good. `false`: SQL cannot tell them from bad ones. */
  readonly good?: string | false | undefined
  readonly equal?: ComparableTerm | undefined
  /** A term that also sorts as the values do. */
  readonly ordered?: ComparableTerm | undefined
  readonly lookup?: IndexLookup | undefined
  /** An indexed condition that holds at least for the values from `low` to `high`; null is no bound. */
  readonly span?: ((low: Value, high: Value, draft: CommandBuilder) => string | undefined) | undefined
  /** Text that patterns can be matched against, code point by code point. */
  readonly text?: string | undefined
  /** An indexed condition that holds at least for the texts that start so. */
  readonly prefixed?: ((prefix: string, draft: CommandBuilder) => string | undefined) | undefined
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

export const both = (term: ComparableTerm): Pick<ColumnCodec, 'equal' | 'ordered'> => ({ equal: term, ordered: term })

/** The conditions that are given, joined; `undefined` if none is. */
export function allOf(...conditions: readonly (string | false | undefined)[]): string | undefined {
  return conditions.filter(Boolean).join(' and ') || undefined
}

export const isNullSql = (codec: ColumnCodec): string =>
  codec.blank ? `(${codec.sql} is null or ${codec.blank})` : `${codec.sql} is null`

export const isNotNullSql = (codec: ColumnCodec): string =>
  codec.blank ? `not (${codec.blank})` : `${codec.sql} is not null`

/** What keeps bad values out of a comparison of the term. */
export const goodValueGuard = (codec: ColumnCodec, term: ComparableTerm): string | false | undefined =>
  !term.screened && codec.good

// Reading and writing a column as another type than the one that it holds.

export const readAs =
  (type: TypeName): Decode =>
  (cell) =>
    readStored(type, cell as Stored)

/** A value of the type that a column holds, as the type that it is read as. */
function fromHeld(held: TypeName, type: TypeName, cell: Cell): Cell {
  if (held === type || typeof cell !== 'string') return cast(held, type, cell)
  if (held === 'string') return readText(type, cell)
  return isNumeric(held) && isTemporal(type) ? readStored(type, Number(cell)) : cast(held, type, cell)
}

/** What a column must hold to be read as this value; `undefined` if there is no such thing. */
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
 * The lens of a column's own type, turned to another type. Where different values stay different, equality is
 * still that of the column itself, so its index serves. `spelled` is the column as the engine turns it into text.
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

/** Sixteen bytes are a uuid, and sort as it does. `sized` holds where there are sixteen, unless there always are. */
export function bytesCodec(own: ColumnCodec, type: TypeName, sized: string | undefined): ColumnCodec {
  if (type !== 'uuid' || !own.equal) return converted(own, 'bytes', type)
  const term = own.equal
  const decode = converting('bytes', type, own.decode)
  const place: ComparableTerm['place'] = (value) => term.place(toHeld('bytes', type, value) ?? value)
  return { sql: own.sql, decode, good: sized, ...both({ ...term, decode, place }) }
}
