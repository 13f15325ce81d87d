/** Codecs for text columns, which often hold keys and flags of other types. */

import { spellingsOf, type TypeName, uuidSpelling, wholeSpelling } from '../../../src/values/index.ts'
import { afterPrefix } from '../compiler/conditions.ts'
import { conjunction, type SqlNode } from '../compiler/sql-node.ts'
import type { ColumnCodec, ComparableTerm, Comparand, IndexLookup } from './codec.ts'
import { comparison, converted, converting, equalAndOrdered, exactPosition, readAs } from './codec.ts'
import { int32, int64 } from './numbers.ts'
import { dayNear } from './times.ts'

export interface TextColumn {
  /** The codec of the column read as a string. */
  readonly own: ColumnCodec
  /** The bare column, if it has an index. */
  readonly indexed: Comparand | undefined
  readonly length: number | undefined
  /** Holds where the whole text matches a regular expression. */
  matches(expression: string): string
  /** The text as a number, where it is one in plain digits. */
  readonly number: Comparand
  /** The text in lower case, compared by code point. */
  readonly lower: Comparand
}

export function textCodec(texts: TextColumn, type: TypeName): ColumnCodec {
  const { own, matches, number, lower } = texts
  const screening = (comparand: Comparand, sql: string, lookup?: IndexLookup): ColumnCodec => {
    const place: ComparableTerm['place'] = (value) => exactPosition(String(type === 'boolean' ? Number(value) : value))
    const term: ComparableTerm = { ...comparand, sql, place, decode: readAs(type), screened: true }
    const sum = type === 'int' || type === 'bigint' ? { sql: `sum(${sql})`, decode: readAs('numeric') } : undefined
    const decode = converting('string', type, own.decode)
    return { sql: own.sql, decode, good: `${sql} is not null`, ...equalAndOrdered(term), lookup, sum }
  }
  switch (type) {
    case 'int':
    case 'bigint': {
      const [least, greatest] = type === 'int' ? int32 : int64
      const fitting = `case when ${number.sql} between ${least} and ${greatest} then ${number.sql} end`
      return screening(number, `case when ${matches(wholeSpelling)} then ${fitting} end`, lookupOf(texts, type))
    }
    case 'boolean': {
      const falsehood = `when ${matches('false|-?0{1,20}')} then 0`
      return screening(number, `case ${falsehood} when ${matches(`true|${wholeSpelling}`)} then 1 end`)
    }
    case 'uuid':
      return screening(lower, `case when ${matches(uuidSpelling)} then ${lower.sql} end`, lookupOf(texts, type))
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      return { ...converted(own, 'string', type), span: texts.indexed && daysAround(texts.indexed) }
    default:
      return converted(own, 'string', type)
  }
}

function lookupOf({ indexed, length }: TextColumn, type: 'int' | 'bigint' | 'uuid'): IndexLookup | undefined {
  return (
    indexed && { ...indexed, domain: undefined, several: true, spellings: (value) => spellingsOf(type, value, length) }
  )
}

/** A time's text starts with a date, which its zone moves by a day at most. Dates sort alike in every collation. */
function daysAround(column: Comparand): ColumnCodec['span'] {
  const bound = (day: string | undefined, symbol: string): SqlNode | undefined =>
    day === undefined ? undefined : comparison(column, symbol, day)
  return (low, high) => conjunction(bound(dayNear(low, -1), '>='), bound(dayNear(high, 2), '<'))
}

/** Matches a prefix by a range, on a term that sorts by code point. */
export function rangeOfPrefix(term: ComparableTerm): ColumnCodec['prefixed'] {
  return (prefix) => {
    const after = afterPrefix(prefix)
    const [low, high] = after === undefined ? [] : [term.place(prefix), term.place(after)]
    if (low?.side !== 0 || high?.side !== 0) return undefined
    return conjunction(comparison(term, '>=', low.parameter), comparison(term, '<', high.parameter))
  }
}

/** The texts that an engine can add to without rounding. */
export const addableSpelling = (type: TypeName): string =>
  type === 'int' || type === 'bigint' ? wholeSpelling : '-?[0-9]{1,30}([.][0-9]{1,30})?'
