/**
 * Whole documents, as writes handle them. They are maps of typed values, because a plain object would
 * reorder keys that look like numbers and turn a small Long into an Int32 on the way back.
 */
import { Binary, BSON } from 'mongodb'
import { isPlainObject } from '../../../src/values/index.ts'
import { RawBsonValue, unreadable } from './raw-value.ts'

export type Doc = ReadonlyMap<string, unknown>

/** A column's name, split at its dots. */
export type FieldPath = readonly string[]

export const isDoc = (value: unknown): value is Doc => value instanceof Map

const [embeddedType, arrayType] = [3, 4]
/** ObjectId, boolean, null, int and long, of which the driver keeps every bit. */
const losslessTypes = new Set([7, 8, 10, 16, 18])
const typed = { promoteValues: false, bsonRegExp: true }

export function parseDocument(bytes: Uint8Array, start = 0): Doc {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
  const fields = new Map<string, unknown>()
  for (const [type, nameOffset, nameLength, offset, length] of BSON.onDemand.parseToElements(buffer, start)) {
    const name = buffer.toString('utf8', nameOffset, nameOffset + nameLength)
    // Of two fields with one name, the server's queries see the first.
    if (fields.has(name)) continue
    if (type === embeddedType) fields.set(name, parseDocument(buffer, offset))
    else if (type === arrayType) fields.set(name, [...parseDocument(buffer, offset).values()])
    else fields.set(name, parseScalar(type, buffer.subarray(offset, offset + length)))
  }
  return fields
}

/** The driver decodes only documents, so the value becomes the one field of one, with an empty name. */
function parseScalar(type: number, bytes: Buffer): unknown {
  const wrapper = Buffer.alloc(bytes.length + 7)
  wrapper.writeInt32LE(wrapper.length)
  wrapper[4] = type
  wrapper.set(bytes, 6)
  let value: unknown
  try {
    value = BSON.deserialize(wrapper, typed)['']
    if (losslessTypes.has(type) || wrapper.equals(BSON.serialize({ '': value }))) return value
  } catch {
    // The driver refuses some values that the server holds, such as text that is not UTF-8.
    value ??= unreadable
  }
  return new RawBsonValue(type, wrapper.subarray(6, -1), value)
}

const inexact = new WeakSet<Doc>()

/** Parses a document that may be written back. */
export function parseStored(bytes: Uint8Array): Doc {
  const doc = parseDocument(bytes)
  if (Buffer.compare(BSON.serialize(doc), bytes) !== 0) inexact.add(doc)
  return doc
}

/** Whether a document from `parseStored` has lost nothing. It loses one of two fields that have the same name. */
export const isExact = (doc: Doc): boolean => !inexact.has(doc)

/** A text that is equal only for values with the same BSON types and bytes. */
export function fingerprint(value: unknown): string {
  return Buffer.from(BSON.serialize({ '': value })).toString('base64')
}

export const documentId = (doc: Doc): unknown => doc.get('_id')

const kindsByClass: Readonly<Record<string, string>> = {
  Int32: 'int',
  Long: 'long',
  Double: 'double',
  Decimal128: 'decimal',
  ObjectId: 'objectId',
}

/** MongoDB's name for the type of a value of a `Doc`, except that binary data has one for each subtype. */
export function kindOf(value: unknown): string {
  if (value instanceof RawBsonValue) return kindOf(value.value)
  if (value === null || value === undefined) return 'null'
  if (typeof value === 'string') return 'string'
  if (typeof value === 'boolean') return 'bool'
  if (value instanceof Date) return 'date'
  if (Array.isArray(value)) return 'array'
  if (isDoc(value) || isPlainObject(value)) return 'object'
  if (value instanceof Binary) return binaryKind(value.sub_type)
  return kindsByClass[(value as BSON.BSONValue)._bsontype] ?? 'other'
}

function binaryKind(subtype: number): string {
  if (subtype === Binary.SUBTYPE_UUID) return 'uuid'
  return subtype === Binary.SUBTYPE_DEFAULT ? 'binData' : `binData:${subtype}`
}

/** `binData` for `binData:3`. Any other kind is its own. */
export const baseKind = (kind: string): string => kind.replace(/:\d+$/, '')

/** 3 for `binData:3`. `undefined` for a kind that names no subtype. */
export const subtypeOf = (kind: string): number | undefined =>
  kind.includes(':') ? Number(kind.split(':')[1]) : undefined

export const pathUnder = (path: string, name: string): string => (path === '' ? name : `${path}.${name}`)

/** A value and all that it contains, each with its path. An array's elements have the array's path. */
export function* nestedValues(value: unknown, path: string): Iterable<[string, unknown]> {
  yield [path, value]
  if (Array.isArray(value)) for (const element of value) yield* nestedValues(element, path)
  else if (isDoc(value)) for (const [name, inner] of value) yield* nestedValues(inner, pathUnder(path, name))
}

/** What `'$a.b'` gives in a pipeline: through an array, the array of what its elements have. */
export function valueAt(value: unknown, path: FieldPath): unknown {
  const [name, ...rest] = path
  if (name === undefined) return value
  if (isDoc(value)) return valueAt(value.get(name), rest)
  if (!Array.isArray(value)) return undefined
  return value.flatMap((element) => (isDoc(element) ? [valueAt(element, path)] : [])).filter((v) => v !== undefined)
}

/** Whether every step before the last is a document, or is missing and can become one. */
export function reachable(value: unknown, [name, ...rest]: FieldPath): boolean {
  if (name === undefined || kindOf(value) === 'null') return true
  return isDoc(value) && reachable(value.get(name), rest)
}

/** A copy with another value at a reachable path; `undefined` removes the field. */
export function withValue(doc: Doc, [name = '', ...rest]: FieldPath, value: unknown): Doc {
  const inner = doc.get(name)
  if (value === undefined && rest.length > 0 && !isDoc(inner)) return doc
  const next = rest.length === 0 ? value : withValue(isDoc(inner) ? inner : new Map(), rest, value)
  const copy = new Map(doc)
  if (next === undefined) copy.delete(name)
  else copy.set(name, next)
  return copy
}

/** The elements that `$unwind` finds at a path: a value that is no array counts as one. */
export function elementsAt(doc: Doc, path: FieldPath): readonly unknown[] {
  const value = reachable(doc, path) ? valueAt(doc, path) : undefined
  if (kindOf(value) === 'null') return []
  return Array.isArray(value) ? value : [value]
}
