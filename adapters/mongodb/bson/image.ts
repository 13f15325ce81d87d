/**
 * A document as the decision log keeps it: each top-level field in canonical Extended JSON, which an
 * operator can read, or as `bson:` and base64 where that would not bring back the very same bytes.
 * An image is an object, which puts names that look like integers first, so then it also lists the fields' order.
 */
import { BSON } from 'mongodb'
import type { Image } from '../../../src/source/index.ts'
import { type Doc, fingerprint, parseDocument } from './document.ts'

const binaryPrefix = 'bson:'
/** No field has this name, since BSON allows no NUL in one. */
const orderColumn = '\0order'

export function imageOf(doc: Doc): Image {
  const image = Object.fromEntries(Array.from(doc, ([name, value]) => [name, textOf(value)]))
  const order = JSON.stringify([...doc.keys()])
  return JSON.stringify(Object.keys(image)) === order ? image : { ...image, [orderColumn]: order }
}

export function documentOf({ [orderColumn]: order, ...fields }: Image): Doc {
  const names = new Set<string>(['_id', ...JSON.parse(order ?? '[]'), ...Object.keys(fields)])
  const present = [...names].filter((name) => Object.hasOwn(fields, name))
  return new Map(present.map((name) => [name, valueIn(fields[name] ?? null)]))
}

export function sameImages(a: Image, b: Image): boolean {
  const fieldsOf = (image: Image): string[] => Object.keys(image).filter((name) => name !== orderColumn)
  const names = fieldsOf(a)
  return names.length === fieldsOf(b).length && names.every((name) => a[name] === b[name])
}

function textOf(value: unknown): string | null {
  if (value === null || value === undefined) return null
  const exact = fingerprint(value)
  try {
    const text = BSON.EJSON.stringify(value, { relaxed: false })
    if (fingerprint(valueIn(text)) === exact) return text
  } catch {
    // Extended JSON cannot spell every value, such as an object with a key `$oid`.
  }
  return binaryPrefix + exact
}

function valueIn(text: string | null): unknown {
  if (text === null) return null
  const bytes = text.startsWith(binaryPrefix)
    ? Buffer.from(text.slice(binaryPrefix.length), 'base64')
    : BSON.serialize({ '': BSON.EJSON.parse(text, { relaxed: false }) })
  return parseDocument(bytes).get('')
}
