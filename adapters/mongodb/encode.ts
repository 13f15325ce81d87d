import { Binary, Decimal128, Double, Int32, Long, ObjectId, UUID } from 'mongodb'
import type { Column } from '../../src/source/select.ts'
import { toBuffer } from '../../src/values/convert.ts'
import { EntenteError, quote } from '../../src/values/errors.ts'
import { ExactNumber, isPlainObject, parseJson } from '../../src/values/json.ts'
import { temporalToMs } from '../../src/values/time.ts'
import { isTemporal, type TypeName, type Value } from '../../src/values/types.ts'
import { collectionOf, placeOf } from './collection.ts'
import { decode } from './decode.ts'
import { kindOf } from './document.ts'

type Present = NonNullable<Value>

const numberOf = (value: Present, type: TypeName): number =>
  isTemporal(type) ? temporalToMs(String(value)).ms / 1000 : Number(value)

/** Each makes a value of one BSON type, or throws. Whether anything was lost is checked afterwards. */
const builders: Readonly<Record<string, (value: Present, type: TypeName) => unknown>> = {
  string: (value, type) => (type === 'bytes' ? toBuffer(String(value)).toString() : String(value)),
  int: (value, type) => new Int32(numberOf(value, type)),
  double: (value, type) => new Double(numberOf(value, type)),
  long: (value, type) => Long.fromBigInt(BigInt(isTemporal(type) ? numberOf(value, type) : value)),
  decimal: (value) => Decimal128.fromString(String(value)),
  bool: (value) => value === 'true' || Number(value) === 1,
  date: (value) => new Date(temporalToMs(String(value)).ms),
  objectId: (value) => ObjectId.createFromHexString(String(value)),
  uuid: (value, type) => new UUID(type === 'bytes' ? toBuffer(String(value)) : String(value)),
  binData: (value) => new Binary(toBuffer(String(value))),
}

const usualKinds: Record<Exclude<TypeName, 'json'>, readonly string[]> = {
  int: ['int'],
  bigint: ['long'],
  numeric: ['decimal'],
  float: ['double'],
  string: ['string'],
  boolean: ['bool'],
  date: ['date'],
  timestamp: ['date'],
  timestamptz: ['date'],
  uuid: ['uuid'],
  bytes: ['binData'],
}

/** The value in one BSON type, if it reads back from there unchanged. */
export function encodeAs(kind: string, type: TypeName, value: Present): unknown {
  try {
    const encoded = builders[kind]?.(value, type)
    return decode(type, encoded) === value ? encoded : undefined
  } catch {
    return undefined
  }
}

/**
 * What to store, or `undefined` to leave the field out. The collection's own applications expect their
 * types, so it tries that of the value being replaced, then those of the sample, then the usual one.
 */
export function encode(column: Column, value: Value, replaced?: unknown): unknown {
  const collection = collectionOf(column.table)
  const shape = collection.shapes.get(column.name)
  if (value === null) return shape?.omitsNull || (collection.validated && !shape?.holdsNull) ? undefined : null
  if (column.type === 'json') {
    const encoded = encodeJson(parseJson(String(value)))
    if (decode('json', encoded) === value) return encoded
  } else {
    for (const kind of [kindOf(replaced), ...(shape?.kinds ?? []), ...usualKinds[column.type]]) {
      const encoded = encodeAs(kind, column.type, value)
      if (encoded !== undefined) return encoded
    }
  }
  const place = placeOf(column)
  throw new EntenteError('BAD_INPUT', `${place} cannot hold ${quote(value)} exactly${hintFor(column.type)}`, {
    discreet: `${place} cannot hold the value exactly`,
  })
}

function hintFor(type: TypeName): string {
  if (isTemporal(type)) return ': MongoDB keeps times to the millisecond'
  if (type === 'json') return ": MongoDB keeps 34 digits, no NUL in a key, and no JSON null apart from a field's null"
  return type === 'numeric' ? ': MongoDB keeps 34 digits' : ''
}

/** Objects become maps, so that no key of theirs means anything to the driver. */
function encodeJson(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(encodeJson)
  if (typeof value === 'string') return Buffer.from(value).toString()
  if (value instanceof ExactNumber) {
    return encodeAs('long', 'numeric', value.digits) ?? encodeAs('decimal', 'numeric', value.digits)
  }
  if (!isPlainObject(value)) return value
  const fields = Object.entries(value).filter(([name]) => !name.includes('\0'))
  return new Map(fields.map(([name, inner]) => [name, encodeJson(inner)]))
}
