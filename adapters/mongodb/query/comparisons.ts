/**
 * How the server can compare each of Entente's types. A field may hold any BSON type in any document:
 * 42, 42.0 and '42' all read as the int 42, and 1.5 as a bad value. A stored value is *regular* if the
 * server compares and sorts it just as Entente does. The filters here are exact on regular values, and
 * let through every other value that might match, for the adapter to judge.
 */
import { Binary, BSONRegExp, Decimal128, type Document, Long, ObjectId, UUID } from 'mongodb'
import type { Column } from '../../../src/source/index.ts'
import {
  compareDecimals,
  compareText,
  dayMs,
  fitsDouble,
  parseDecimal,
  spellingsOf,
  type TemporalType,
  type TypeName,
  temporalToMs,
  toBuffer,
  type Value,
} from '../../../src/values/index.ts'
import { byteSubtypes } from '../bson/decode.ts'
import { encodeAs } from '../bson/encode.ts'
import { collectionOf, isPlainPath } from '../introspection/collection.ts'

export type BsonRange = 'gt' | 'gte' | 'lt' | 'lte'
type Values = readonly NonNullable<Value>[]

/** How one type is compared. A list of operator documents, such as `{ $gt: 3 }`, holds alternatives for one field. */
export interface BsonComparison {
  /** Matches the regular values that equal one of these, and no good value that does not. */
  same(values: Values): Document[]
  /** Matches the other stored values that may equal one of them. */
  alike(values: Values): Document[]
  /** Absent where the server's order is not Entente's; `undefined` for a bound that BSON cannot hold. */
  range?(op: BsonRange, value: NonNullable<Value>): Document[] | undefined
  /** The expression that tells whether a value other than null is regular. */
  regular(value: unknown): unknown
  /** The expression that brings regular values to one BSON type, to group and sort by. */
  key(value: unknown): unknown
}

const anyText = new BSONRegExp('^')
const upperCase = new BSONRegExp('[A-F]')
const notDouble = { $not: { $type: 'double' } }

const hasType = (value: unknown, ...types: string[]): Document => ({ $in: [{ $type: value }, types] })
const between = (value: unknown, low: unknown, high: unknown): Document => ({
  $and: [{ $gte: [value, low] }, { $lte: [value, high] }],
})
const bound = (op: BsonRange, value: unknown): Document => ({ [`$${op}`]: value })
const itself = (value: unknown): unknown => value

function encodings(values: Values, type: TypeName, ...kinds: string[]): unknown[] {
  return kinds.flatMap((kind) => values.map((value) => encodeAs(kind, type, value) ?? [])).flat()
}

export const numberLookalikes: Document = { $in: [anyText, true, false] }

function wholeForm(convert: (value: Value) => unknown, low: unknown, high: unknown): BsonComparison {
  return {
    same: (values) => [{ $in: values.map(convert) }],
    alike: () => [numberLookalikes],
    range: (op, value) => [bound(op, convert(value)), numberLookalikes],
    regular: (v) => ({
      $or: [
        hasType(v, 'int'),
        { $cond: [{ $and: [{ $isNumber: v }, between(v, low, high)] }, { $eq: [v, { $trunc: v }] }, false] },
      ],
    }),
    key: (v) => ({ $toLong: v }),
  }
}

/** Past this many values, the padded spellings are found by their prefixes instead of being listed. */
const paddedListMax = 200
const paddedPrefixes = [new BSONRegExp('^0'), new BSONRegExp('^-0')]

/** For whole numbers that are kept as text: letting all text through would read the whole collection. */
function spelledWholes(values: Values): Document[] {
  const texts =
    values.length > paddedListMax
      ? [...values.map(String), ...paddedPrefixes]
      : values.flatMap((value) => spellingsOf('bigint', value))
  return [{ $in: [...texts, true, false] }]
}

/** A long or a decimal reads as the nearest double, so those close to a value may equal it. */
function nearby(low: number, high: number): Document {
  const margin = (value: number): number => Math.abs(value) * 2 * Number.EPSILON + Number.MIN_VALUE
  return { $type: ['long', 'decimal'], $gte: low - margin(low), $lte: high + margin(high) }
}

const float: BsonComparison = {
  same: (values) => [{ $in: values }],
  alike(values) {
    const sorted = Float64Array.from(values, Number).sort()
    return [numberLookalikes, nearby(sorted[0] ?? 0, sorted.at(-1) ?? 0)]
  },
  range: (op, value) => [bound(op, value), ...float.alike([value])],
  regular: (v) => ({ $and: [hasType(v, 'double', 'int'), between(v, -Number.MAX_VALUE, Number.MAX_VALUE)] }),
  key: (v) => ({ $toDouble: v }),
}

const isSmallWhole = (value: Value): boolean => /^-?\d{1,15}$/.test(String(value))

/** The double 0.1 reads as the decimal 0.1, which the server holds to be another number. */
const numeric: BsonComparison = {
  same(values) {
    const others = values.filter((value) => !isSmallWhole(value))
    return [
      { $in: values.filter(isSmallWhole).map(Number) },
      { $type: 'double', $in: others.map(String).filter(fitsDouble).map(Number) },
      { ...notDouble, $in: encodings(others, 'numeric', 'decimal') },
    ]
  },
  alike: () => [numberLookalikes],
  range(op, value) {
    const double = Number(value)
    if (isSmallWhole(value)) return [bound(op, double), numberLookalikes]
    const [decimal] = encodings([value], 'numeric', 'decimal')
    const spelled = parseDecimal(String(double))
    if (!decimal || spelled === undefined) return undefined
    const order = compareDecimals(spelled, String(value))
    const [above, inclusive] = [op.startsWith('g'), op.endsWith('e')]
    const takesDouble = order === 0 ? inclusive : order > 0 === above
    const doubleOp = `${above ? 'gt' : 'lt'}${takesDouble ? 'e' : ''}` as BsonRange
    return [{ $type: 'double', ...bound(doubleOp, double) }, { ...notDouble, ...bound(op, decimal) }, numberLookalikes]
  },
  regular: (v) => ({
    $cond: [
      { $and: [{ $isNumber: v }, between(v, Decimal128.fromString('-1E100'), Decimal128.fromString('1E100'))] },
      // `$toDecimal` keeps 15 digits of a double.
      { $cond: [hasType(v, 'double'), { $eq: [v, { $toDouble: { $toDecimal: v } }] }, true] },
      false,
    ],
  }),
  key: (v) => ({ $toDecimal: v }),
}

const objectIdCount = 1n << 96n
const objectIdText = (id: bigint): string => id.toString(16).padStart(24, '0')

/** Matches the ObjectIds whose hex digits satisfy the comparison with a text. */
function objectIdRange(op: BsonRange, text: string): Document[] {
  const lastBelow = op === 'gte' || op === 'lt' ? -1 : 0
  let [low, high] = [0n, objectIdCount]
  while (low < high) {
    const middle = (low + high) / 2n
    if (Math.sign(compareText(objectIdText(middle), text)) <= lastBelow) low = middle + 1n
    else high = middle
  }
  const above = op.startsWith('g')
  if (low === objectIdCount) return above ? [] : [{ $type: 'objectId' }]
  return [bound(above ? 'gte' : 'lt', ObjectId.createFromHexString(objectIdText(low)))]
}

/** The BSON types other than string and ObjectId that can be read as text. */
export const textLookalikes = ['number', 'bool', 'date', 'binData']

const spellings: readonly (readonly [RegExp, ...string[]])[] = [
  [/^(?:-?(?:\d[\d.]*(?:e[+-]\d+)?|Infinity)|NaN)$/, 'double', 'decimal'],
  [/^(?:true|false)$/, 'bool'],
  [/^\d{4}-.*\+00:00$/, 'date'],
  [/^[\da-f-]{36}$/, 'uuid'],
]
const spelledAs = (form: RegExp, values: Values): Values => values.filter((value) => form.test(String(value)))

const string: BsonComparison = {
  same: (values) => [{ $in: [...values, ...encodings(spelledAs(/^[\da-f]{24}$/, values), 'string', 'objectId')] }],
  alike: (values) => [
    { $in: spellings.flatMap(([form, ...kinds]) => encodings(spelledAs(form, values), 'string', ...kinds)) },
  ],
  range: (op, value) => [bound(op, value), ...objectIdRange(op, String(value)), { $type: textLookalikes }],
  regular: (v) => hasType(v, 'string', 'objectId'),
  key: (v) => ({ $toString: v }),
}

const textOrNumber: Document = { $type: ['string', 'number'] }

const boolean: BsonComparison = {
  same: (values) => [{ $in: values }],
  alike: () => [textOrNumber],
  range: (op, value) => [bound(op, value), textOrNumber],
  regular: (v) => hasType(v, 'bool'),
  key: itself,
}

function temporalForm(type: TemporalType): BsonComparison {
  const inYears = (v: unknown): Document =>
    between(v, new Date('0001-01-01T00:00:00Z'), new Date('9999-12-31T23:59:59.999Z'))
  return {
    same: (values) => [{ $in: encodings(values, type, 'date') }],
    alike: () => [textOrNumber],
    range(op, value) {
      const { ms, micros } = temporalToMs(String(value))
      const roundedDown = op.startsWith('g') ? 'gt' : 'lte'
      return [bound(micros === 0 ? op : roundedDown, new Date(ms)), textOrNumber]
    },
    regular: (v) =>
      type === 'date' ? { $cond: [inYears(v), { $eq: [{ $mod: [{ $toLong: v }, dayMs] }, 0] }, false] } : inYears(v),
    key: itself,
  }
}

const binaryUuid: BsonComparison = {
  same: (values) => [{ $in: encodings(values, 'uuid', 'uuid', 'string') }],
  alike: (values) => [{ $in: values.flatMap((value) => spellingsOf('uuid', value)) }],
  range: (op, value) => [bound(op, new UUID(String(value))), bound(op, value), { $in: [upperCase] }],
  regular: (v) => between(v, new UUID(Buffer.alloc(16)), new UUID(Buffer.alloc(16, 0xff))),
  key: itself,
}

const textUuid: BsonComparison = {
  ...binaryUuid,
  regular: (input) => ({
    $cond: [
      hasType(input, 'string'),
      { $regexMatch: { input, regex: '^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\\z' } },
      false,
    ],
  }),
}

/** The server sorts binary data by length first. */
const bytes: BsonComparison = {
  same: (values) => [
    {
      $in: [
        ...values.flatMap((value) => byteSubtypes.map((subtype) => new Binary(toBuffer(String(value)), subtype))),
        ...encodings(values, 'bytes', 'string'),
      ],
    },
  ],
  alike: () => [],
  regular: () => false,
  key: itself,
}

const forms: Record<TypeName, BsonComparison | undefined> = {
  int: wholeForm(itself, -(2 ** 31), 2 ** 31 - 1),
  bigint: wholeForm((value) => Long.fromString(String(value)), Long.MIN_VALUE, Long.MAX_VALUE),
  float,
  numeric,
  string,
  boolean,
  date: temporalForm('date'),
  timestamp: temporalForm('timestamp'),
  timestamptz: temporalForm('timestamptz'),
  uuid: binaryUuid,
  bytes,
  json: undefined,
}

/** `undefined` if the server cannot compare the column at all. */
export function comparisonOf({ table, name, type }: Column): BsonComparison | undefined {
  if (!isPlainPath(name)) return undefined
  const kinds = collectionOf(table).shapes.get(name)?.kinds ?? []
  const form = forms[type]
  if (form && (type === 'int' || type === 'bigint') && kinds.includes('string'))
    return { ...form, alike: spelledWholes }
  return type === 'uuid' && kinds[0] === 'string' ? textUuid : form
}

export const nullMatch = (value: unknown): Document => ({ $eq: [{ $ifNull: [value, null] }, null] })

/** The expression that holds where the column's value is neither null nor regular. */
export function irregular(column: Column, value: unknown): Document {
  return { $not: [{ $or: [comparisonOf(column)?.regular(value) ?? false, nullMatch(value)] }] }
}
