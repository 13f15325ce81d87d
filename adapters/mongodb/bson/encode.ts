import { EntenteError, quote } from '../../../src/runtime/errors.ts'
import type { Column } from '../../../src/source/select.ts'
import { parseJson } from '../../../src/values/json.ts'
import { isTemporal, type TypeName, type Value } from '../../../src/values/types.ts'
import { collectionOf, placeInCollection } from '../introspection/collection.ts'
import { type BsonKinds, soleKind } from '../introspection/recent.ts'
import { decode } from './decode.ts'
import { kindOf } from './document.ts'
import { JsonEncoder } from './json.ts'
import { encodeAs } from './scalar.ts'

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
