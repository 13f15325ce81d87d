/**
 * A lens is one column seen as one type: how its cells are read, and which SQL expressions compare as the
 * values that are shown. Each engine makes the lenses for its own types. All else is built from them, and
 * what a lens lacks is not pushed to the source.
 */
import type { Cell, Value } from '../../src/values/types.ts'
import type { Parameter } from './language.ts'
import type { Draft } from './template.ts'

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
export interface Place {
  readonly parameter: Parameter
  readonly side: number
}

export const at = (parameter: Parameter): Place => ({ parameter, side: 0 })

/** An expression that never fails, and is equal for equal values only. No bad value equals a good one in it. */
export interface Term extends Comparand {
  /** `undefined`, from a term that has no order: nothing stored equals the value. */
  place(value: NonNullable<Value>): Place | undefined
  /** Reads the expression's own result. */
  readonly decode: Decode
  /** It is null for a bad value. */
  readonly screened?: boolean
  /** What the engine cannot do with it exactly: sort and group, or find the least and greatest. */
  readonly lacks?: 'sorting' | 'extremes' | undefined
}

/** A looser equality that the column's index serves. */
export interface Lookup extends Comparand {
  /** Parameters that between them find every row with this value; `undefined` if the engine might refuse them. */
  spellings(value: NonNullable<Value>): Parameter[] | undefined
  readonly several?: boolean
}

/** An expression with the meaning of a select's `alike`. Its result is read as the column is. */
export interface Alike {
  readonly shown: string
  fill(sets: readonly (readonly Value[])[], draft: Draft): string
}

export interface Lens {
  /** The expression to select. It is null only where the column is. */
  readonly sql: string
  readonly decode: Decode
  /** Holds for a stored value that reads as null. */
  readonly blank?: string | undefined
  /** Holds for good values only; absent if all are good. `false`: SQL cannot tell them from bad ones. */
  readonly good?: string | false | undefined
  readonly equal?: Term | undefined
  /** A term that also sorts as the values do. */
  readonly ordered?: Term | undefined
  readonly lookup?: Lookup | undefined
  /** An indexed condition that holds at least for the values from `low` to `high`; null is no bound. */
  readonly span?: ((low: Value, high: Value, draft: Draft) => string | undefined) | undefined
  /** Text that patterns can be matched against, code point by code point. */
  readonly text?: string | undefined
  /** An indexed condition that holds at least for the texts that start so. */
  readonly prefixed?: ((prefix: string, draft: Draft) => string | undefined) | undefined
  readonly sum?: Sum | undefined
  readonly alike?: Alike | undefined
}

export interface Sum {
  /** The aggregate, which sorts as its value does. */
  readonly sql: string
  readonly decode: Decode
  /** A bad value makes the result bad by itself, as NaN does. */
  readonly showsBad?: boolean
}

export const both = (term: Term): Pick<Lens, 'equal' | 'ordered'> => ({ equal: term, ordered: term })

/** The conditions that are given, joined; `undefined` if none is. */
export function allOf(...conditions: readonly (string | false | undefined)[]): string | undefined {
  return conditions.filter(Boolean).join(' and ') || undefined
}

export const isNull = (lens: Lens): string =>
  lens.blank ? `(${lens.sql} is null or ${lens.blank})` : `${lens.sql} is null`

export const isNotNull = (lens: Lens): string => (lens.blank ? `not (${lens.blank})` : `${lens.sql} is not null`)

/** What keeps bad values out of a comparison of the term. */
export const guardOf = (lens: Lens, term: Term): string | false | undefined => !term.screened && lens.good
