/** Turns BSON values into Entente's canonical values. */
import { Binary, BSON, DBRef, Decimal128, type Document, Double, Int32, Long, ObjectId, Timestamp } from 'mongodb'
import {
  BadValue,
  type Cell,
  canonicalJson,
  ExactNumber,
  isNumeric,
  isPlainObject,
  parseDecimal,
  readStored,
  readText,
  type Stored,
  type TypeName,
} from '../../../src/values/index.ts'
import { isDoc, parseDocument } from './document.ts'
import { RawBsonValue } from './raw-value.ts'

/** Generic, old UUID, UUID, MD5 and the first that applications may define. */
export const byteSubtypes = [0, 3, 4, 5, 128]

/** A BSON value as a type, from a pipeline's output or from a `Doc`. A missing field is null. */
export function decode(type: TypeName, value: unknown): Cell {
  if (value instanceof RawBsonValue) return decode(type, value.value)
  if (value instanceof BSON.BSONSymbol) return decode(type, value.value)
  if (value === null || value === undefined) return null
  if (type === 'json') return decodeJson(value)
  if (typeof value === 'string') return type === 'string' ? value : readText(type, value)
  const stored = storedAs(type, unwrap(value))
  return stored === undefined ? bad(value, `is not a single ${type} value`) : readStored(type, stored)
}

/**
 * A document of a pipeline's output, as the driver would decode it but for DBRefs, which stay plain objects. The
 * driver takes a collection's name with a dot in it, such as `fs.files`, for a database's and a collection's.
 */
export function parseOutput(bytes: Uint8Array): Document {
  const hasReference = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).includes('$ref\0')
  return hasReference ? (plain(parseDocument(bytes)) as Document) : BSON.deserialize(bytes, outputOptions)
}

export const outputOptions = { useBigInt64: true, bsonRegExp: true }

function plain(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(plain)
  return isDoc(value) ? Object.fromEntries(Array.from(value, ([name, inner]) => [name, plain(inner)])) : unwrap(value)
}

function unwrap(value: unknown): unknown {
  if (value instanceof RawBsonValue) return unwrap(value.value)
  if (value instanceof Int32 || value instanceof Double) return value.value
  return value instanceof Long && !(value instanceof Timestamp) ? value.toBigInt() : value
}

function storedAs(type: TypeName, value: unknown): Stored | undefined {
  // The server compares a large double by its true value, not by its shortest spelling.
  if (type === 'bigint' && Number.isInteger(value)) return BigInt(value as number)
  if (typeof value !== 'object' || value instanceof Date) return value as Stored
  if (value instanceof ObjectId) return type === 'string' ? value.toHexString() : undefined
  if (value instanceof Decimal128) {
    const readable = isNumeric(type) || type === 'string' || type === 'boolean'
    return readable ? (parseDecimal(value.toString()) ?? value.toString()) : undefined
  }
  if (!(value instanceof Binary)) return undefined
  if (type === 'bytes') return byteSubtypes.includes(value.sub_type) ? value.value() : undefined
  return isUuid(value) && (type === 'uuid' || type === 'string') ? value.toUUID().toHexString() : undefined
}

const isUuid = (value: Binary): boolean => value.sub_type === Binary.SUBTYPE_UUID && value.length() === 16

function decodeJson(value: unknown): Cell {
  try {
    return canonicalJson(jsonOf(value))
  } catch {
    return bad(value, 'is not a json value')
  }
}

/** Ids, times and bytes are shown as fields of their own types would show them. */
function jsonOf(wrapped: unknown): unknown {
  const value = unwrap(wrapped)
  if (typeof value !== 'object' || value === null) return value ?? null
  if (Array.isArray(value)) return value.map(jsonOf)
  if (value instanceof DBRef) return jsonOf(value.toJSON())
  if (isDoc(value) || isPlainObject(value)) {
    const fields = isDoc(value) ? [...value] : Object.entries(value)
    return Object.fromEntries(fields.map(([name, inner]) => [name, jsonOf(inner)]))
  }
  if (value instanceof Decimal128) return new ExactNumber(value.toString())
  return decode(value instanceof Binary && !isUuid(value) ? 'bytes' : 'string', value)
}

function bad(value: unknown, reason: string): BadValue {
  try {
    return new BadValue(BSON.EJSON.stringify(value), reason)
  } catch {
    return new BadValue(String(value), reason)
  }
}
