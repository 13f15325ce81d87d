/** Infers a collection's columns from a sample of its documents. */

import { entry } from '../../../src/runtime/index.ts'
import type { ColumnInfo } from '../../../src/source/index.ts'
import type { TypeName } from '../../../src/values/index.ts'
import { baseKind, type Doc, isDoc, kindOf } from '../bson/document.ts'
import type { PathShape } from './collection.ts'

/** An embedded document with more fields than this, or deeper, is data rather than structure. */
const embeddedFieldsMax = 64
const depthMax = 6

/** What was seen at one path. */
class Tally {
  readonly kinds = new Map<string, number>()
  readonly fields = new Map<string, Tally>()
  elements: Tally | undefined
  count = 0

  add(value: unknown, depth: number): void {
    const kind = kindOf(value)
    this.count++
    this.kinds.set(kind, (this.kinds.get(kind) ?? 0) + 1)
    if (depth > depthMax) return
    if (Array.isArray(value)) {
      this.elements ??= new Tally()
      for (const element of value) this.elements.add(element, depth + 1)
    } else if (isDoc(value)) {
      for (const [name, inner] of value) entry(this.fields, name, () => new Tally()).add(inner, depth + 1)
    }
  }

  /** The tallies of the elements, of their elements, and so on. */
  get nested(): Tally[] {
    return this.elements ? [this.elements, ...this.elements.nested] : []
  }

  get present(): string[] {
    const commonestFirst = [...this.kinds].sort(([, a], [, b]) => b - a)
    return commonestFirst.map(([kind]) => kind).filter((kind) => kind !== 'null')
  }
}

/** The first type that holds every kind seen is the column's. */
const typesByKinds: readonly (readonly [TypeName, readonly string[]])[] = [
  ['string', ['string', 'objectId']],
  ['int', ['int']],
  ['bigint', ['int', 'long']],
  ['float', ['int', 'double']],
  ['numeric', ['int', 'long', 'double', 'decimal']],
  ['boolean', ['bool']],
  ['timestamptz', ['date']],
  ['uuid', ['uuid']],
  ['bytes', ['binData', 'uuid']],
]

function typeOf(kinds: readonly string[]): TypeName {
  return typesByKinds.find(([, held]) => kinds.every((kind) => held.includes(baseKind(kind))))?.[0] ?? 'json'
}

export function inferColumns(
  sample: readonly Doc[],
  view: boolean,
): { columns: ColumnInfo[]; shapes: Map<string, PathShape> } {
  const root = new Tally()
  if (!view) root.fields.set('_id', new Tally())
  for (const doc of sample) root.add(doc, 0)
  // A name with a dot cannot be told from a path.
  const named = [...root.fields].filter(([name]) => !name.includes('.'))
  return {
    columns: named.flatMap(([name, tally]) => columnsAt(name, tally, view)),
    shapes: new Map(shapesUnder('', root)),
  }
}

function columnsAt(path: string, tally: Tally, view: boolean): ColumnInfo[] {
  const { present: kinds, fields } = tally
  const isStructure = kinds.join() === 'object' && fields.size > 0 && fields.size <= embeddedFieldsMax
  if (isStructure && [...fields.keys()].every((name) => /^[^$.][^.]*$/.test(name))) {
    return [...fields].flatMap(([name, inner]) => columnsAt(`${path}.${name}`, inner, view))
  }
  const isId = path === '_id' && !view
  const nativeType = kinds.join(' | ') || (isId ? 'objectId' : 'null')
  const type = kinds.length === 0 && !isId ? 'json' : typeOf(kinds)
  return [{ name: path, type, nativeType, nullable: !isId, generated: isId && nativeType.includes('objectId') }]
}

function* shapesUnder(prefix: string, parent: Tally): Iterable<[string, PathShape]> {
  for (const [name, tally] of parent.fields) {
    const holdsNull = tally.kinds.has('null')
    const omitsNull = !holdsNull && tally.count < (parent.kinds.get('object') ?? 0)
    yield [prefix + name, { kinds: [tally, ...tally.nested].flatMap(({ present }) => present), holdsNull, omitsNull }]
    yield* shapesUnder(`${prefix}${name}.`, tally)
    for (const elements of tally.nested) yield* shapesUnder(`${prefix}${name}.`, elements)
  }
}
