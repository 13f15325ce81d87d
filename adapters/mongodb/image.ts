/**
 * A document as the decision log keeps it: each top-level field in canonical Extended JSON, which an
 * operator can read, or as `bson:` and base64 where that would not bring back the very same bytes.
 */
import { BSON } from 'mongodb'
import type { Image } from '../../src/source/write.ts'
import { type Doc, fingerprint, parseDocument } from './document.ts'

const binaryPrefix = 'bson:'

export function imageOf(doc: Doc): Image {
  return Object.fromEntries(Array.from(doc, ([name, value]) => [name, textOf(value)]))
}

export function documentOf(image: Image): Doc {
  return new Map(Object.entries(image).map(([name, text]) => [name, text === null ? null : valueIn(text)]))
}

export function sameImages(a: Image, b: Image): boolean {
  const names = Object.keys(a)
  return names.length === Object.keys(b).length && names.every((name) => a[name] === b[name])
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

function valueIn(text: string): unknown {
  const bytes = text.startsWith(binaryPrefix)
    ? Buffer.from(text.slice(binaryPrefix.length), 'base64')
    : BSON.serialize({ '': BSON.EJSON.parse(text, { relaxed: false }) })
  return parseDocument(bytes).get('')
}
