/** Turns Entente's values into the BSON types that the collection's own applications expect. */

import { Binary, Decimal128, Double, Int32, Long, ObjectId, UUID } from 'mongodb'
import { EntenteError, entry, must, quote } from '../../../src/runtime/index.ts'
import type { Column } from '../../../src/source/index.ts'
import {
  BadValue,
  canonicalJson,
  ExactNumber,
  isPlainObject,
  isTemporal,
  parseJson,
  parseTemporal,
  type TypeName,
  temporalToMs,
  toBuffer,
  type Value,
} from '../../../src/values/index.ts'
import { collectionOf, placeInCollection } from '../introspection/collection.ts'
import { type BsonKinds, kindsIn, soleKind } from '../introspection/recent.ts'
import { decode } from './decode.ts'
import { baseKind, isDoc, kindOf, nestedValues, pathUnder, subtypeOf } from './document.ts'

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

/**
 * What to store, or `undefined` to leave the field out. The collection's own applications expect their
 * types, so it tries that of the value being replaced, then the one that the `recent` documents agree on,
 * then those of the sample, then the usual one.
 */
export function encode(column: Column, value: Value, replaced: unknown, recent: BsonKinds): unknown {
  const collection = collectionOf(column.table)
  const shape = collection.shapes.get(column.name)
  if (value === null) return shape?.omitsNull || (collection.validated && !shape?.holdsNull) ? undefined : null
  const kindsAt = (path: string): string[] =>
    [soleKind(recent, path) ?? [], collection.shapes.get(path)?.kinds ?? [], [...(recent.get(path) ?? [])]].flat()
  if (column.type === 'json') {
    const encoded = new JsonEncoder(collection.id, column.name, replaced, kindsAt).encode(parseJson(String(value)))
    if (decode('json', encoded) === value) return encoded
  } else {
    for (const kind of [kindOf(replaced), ...kindsAt(column.name), ...usualKinds[column.type]]) {
      const encoded = encodeAs(kind, column.type, value, replaced)
      if (encoded !== undefined) return encoded
    }
  }
  const place = placeInCollection(column)
  throw new EntenteError('BAD_INPUT', `${place} cannot hold ${quote(value)} exactly${hintFor(column.type)}`, {
    discreet: `${place} cannot hold the value exactly`,
  })
}

function hintFor(type: TypeName): string {
  if (isTemporal(type)) return ': MongoDB keeps times to the millisecond'
  if (type === 'json') return ": MongoDB keeps 34 digits, no NUL in a key, and no JSON null apart from a field's null"
  return type === 'numeric' ? ': MongoDB keeps 34 digits' : ''
}

type Present = NonNullable<Value>

const numberOf = (value: Present, type: TypeName): number =>
  isTemporal(type) ? temporalToMs(String(value)).ms / 1000 : Number(value)

/** Each makes a value of one BSON type, or throws. Whether anything was lost is checked afterwards. */
const builders: Readonly<Record<string, (value: Present, type: TypeName, subtype: number) => unknown>> = {
  string: (value, type) => (type === 'bytes' ? toBuffer(String(value)).toString() : String(value)),
  int: (value, type) => new Int32(numberOf(value, type)),
  double: (value, type) => new Double(numberOf(value, type)),
  long: (value, type) => Long.fromBigInt(BigInt(isTemporal(type) ? numberOf(value, type) : value)),
  decimal: (value) => Decimal128.fromString(String(value)),
  bool: (value) => value === 'true' || Number(value) === 1,
  date: (value) => new Date(temporalToMs(String(value)).ms),
  objectId: (value) => ObjectId.createFromHexString(String(value)),
  uuid: (value, type) => new UUID(type === 'bytes' ? toBuffer(String(value)) : String(value)),
  binData: (value, _, subtype) => new Binary(toBuffer(String(value)), subtype),
}

/** The value in one BSON type, if it reads back from there unchanged. */
export function encodeAs(kind: string, type: TypeName, value: Present, replaced?: unknown): unknown {
  try {
    const subtype = subtypeOf(kind) ?? (replaced instanceof Binary ? replaced.sub_type : Binary.SUBTYPE_DEFAULT)
    const encoded = builders[baseKind(kind)]?.(value, type, subtype)
    return decode(type, encoded) === value ? encoded : undefined
  } catch {
    return undefined
  }
}

/** Drivers recognise a DBRef only if it starts with these, in this order. */
const referenceFields = ['$ref', '$id', '$db']

/** The BSON types that JSON shows as numbers and as text, each with the type of Entente's that spells it so. */
const numberKinds: Record<string, TypeName> = { int: 'numeric', long: 'numeric', decimal: 'numeric', double: 'float' }
const textKinds: Record<string, TypeName> = {
  string: 'string',
  objectId: 'string',
  date: 'string',
  uuid: 'string',
  binData: 'bytes',
}

/**
 * Stores a JSON value as BSON. JSON shows an ObjectId, a date or a UUID as text, and all numbers alike, so each part
 * takes its type from what is already stored: an equal part of the value being replaced is kept as it is, and a new one
 * gets the first type known at its path that holds it exactly.
 */
class JsonEncoder {
  /** The parts of the value being replaced, by path and JSON text, last first. */
  readonly #parts = new Map<string, unknown[]>()
  readonly #replacedKinds: BsonKinds

  constructor(
    /** The collection's name, for messages. */
    readonly collection: string,
    readonly path: string,
    readonly replaced: unknown,
    /** The types that the collection has at a path, likeliest first. */
    readonly kindsAt: (path: string) => readonly string[],
  ) {
    this.#replacedKinds = kindsIn([replaced], path)
    for (const [partPath, part] of [...nestedValues(replaced, path)].reverse()) {
      const text = decode('json', part)
      if (typeof text === 'string') entry(this.#parts, `${partPath}\0${text}`, () => []).push(part)
    }
  }

  /** `counterpart` is what the replaced value has in the same place. */
  encode(value: unknown, path = this.path, counterpart = this.replaced): unknown {
    if (value === null) return kindOf(counterpart) === 'null' ? (counterpart ?? null) : null
    if (decode('json', counterpart) === canonicalJson(value)) return counterpart
    return this.#equalPart(value, path) ?? this.#build(value, path, counterpart)
  }

  /** Equal parts of different types, such as 1 and 1.0, are handed out in their order. */
  #equalPart(value: unknown, path: string): unknown {
    const parts = this.#parts.size > 0 ? this.#parts.get(`${path}\0${canonicalJson(value)}`) : undefined
    return parts && parts.length > 1 ? parts.pop() : parts?.[0]
  }

  #build(value: unknown, path: string, counterpart: unknown): unknown {
    if (Array.isArray(value)) {
      const old: readonly unknown[] = Array.isArray(counterpart) ? counterpart : []
      // Elements may have moved, so an equal one anywhere comes before the one in the same place.
      return value.map(
        (element, index) => this.#equalPart(element, path) ?? this.encode(element, path, old[index] ?? null),
      )
    }
    if (!isPlainObject(value)) return this.#scalar(value, path, counterpart)
    const old = isDoc(counterpart) ? counterpart : new Map<string, unknown>()
    const first = Object.hasOwn(value, '$ref') && Object.hasOwn(value, '$id') ? referenceFields : []
    const names = [...new Set([...first, ...old.keys(), ...Object.keys(value)])]
    // Objects become maps, so that no key of theirs means anything to the driver.
    return new Map(
      names
        .filter((name) => Object.hasOwn(value, name) && !name.includes('\0'))
        .map((name) => [name, this.encode(value[name], pathUnder(path, name), old.get(name) ?? null)]),
    )
  }

  #scalar(value: unknown, path: string, counterpart: unknown): unknown {
    if (typeof value === 'boolean') return value
    const isText = typeof value === 'string'
    const types = isText ? textKinds : numberKinds
    const known = [kindOf(counterpart), ...(this.#replacedKinds.get(path) ?? []), ...this.kindsAt(path)]
    const kinds = [...known, ...(value instanceof ExactNumber ? ['long', 'decimal'] : [])].filter(
      (kind) => baseKind(kind) in types,
    )
    for (const kind of kinds) {
      const type = must(types[baseKind(kind)])
      const cell = isText ? value : decode(type, String(value))
      const encoded = cell === null || cell instanceof BadValue ? undefined : encodeAs(kind, type, cell, counterpart)
      if (encoded !== undefined && decode('json', encoded) === canonicalJson(value)) return encoded
    }
    if (!isText) return value instanceof ExactNumber ? undefined : value
    if (kinds[0] === 'date' && parseTemporal('timestamptz', value)) throw this.#misspelledDate(value, path)
    return Buffer.from(value).toString()
  }

  /**
   * Stored as a date it would read back as different text, and stored as text it would break the owner's applications.
   */
  #misspelledDate(text: string, path: string): EntenteError {
    const discreet = `${this.collection}.${path} holds dates, which are written like 2024-03-05T12:00:00.25+00:00`
    return new EntenteError('BAD_INPUT', `${discreet}, not like ${quote(text)}`, { discreet })
  }
}
