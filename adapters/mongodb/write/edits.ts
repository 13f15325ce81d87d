/**
 * Works out what a write does to whole documents. The new values are computed here, exactly, and the
 * branch stores a document only if it is still the one that they were computed from.
 */
import { ObjectId } from 'mongodb'
import { EntenteError, entry, must, quote } from '../../../src/runtime/index.ts'
import type {
  Assignment,
  Column,
  Delete,
  Insert,
  LocalFilter,
  RowMatch,
  TableRef,
  Update,
} from '../../../src/source/index.ts'
import { addDecimals, BadValue, keyOf, literal, type Row, readStored, type Value } from '../../../src/values/index.ts'
import { decode } from '../bson/decode.ts'
import type { Doc } from '../bson/document.ts'
import { documentId, elementsAt, fingerprint, kindOf, reachable, valueAt, withValue } from '../bson/document.ts'
import { encode } from '../bson/encode.ts'
import { type Collection, collectionOf, inElement, placeInCollection } from '../introspection/collection.ts'
import type { BsonKinds } from '../introspection/recent.ts'
import { ColumnLayout } from '../query/layout.ts'

/** The change of one document, under one key. Null means that there is no document. */
export interface DocumentEdit {
  readonly before: Doc | null
  readonly after: Doc | null
}

/** What a write makes of one stored document, and how many of its rows that concerns. */
export interface DocumentRevision {
  readonly edits: readonly DocumentEdit[]
  readonly count: number
}

export const matchFilter = ({ columns, tuples }: RowMatch): LocalFilter => ({
  kind: 'tuples',
  columns,
  operand: literal(tuples),
})

/** The values of `_id` and of the shard key, by path. A field that is missing counts as null. */
export const keyFields = ({ shardKey }: Collection, doc: Doc): [string, unknown][] =>
  ['_id', ...shardKey].map((path) => [path, valueAt(doc, path.split('.')) ?? null])

/** Tells a document from all others in its collection. */
export const documentKey = (collection: Collection, doc: Doc): string => fingerprint(keyFields(collection, doc))

/** A document that changes its key is deleted and inserted: `_id` cannot change, and a shard key only one at a time. */
export function editsBetween(collection: Collection, before: Doc | null, after: Doc | null): DocumentEdit[] {
  if (!before || !after) return before || after ? [{ before, after }] : []
  if (documentKey(collection, before) !== documentKey(collection, after))
    return [
      { before, after: null },
      { before: null, after },
    ]
  return fingerprint(before) === fingerprint(after) ? [] : [{ before, after }]
}

function assign(doc: Doc, { column, op, value }: Assignment, recent: BsonKinds): Doc {
  const path = column.name.split('.')
  if (!reachable(doc, path)) {
    throw new EntenteError(
      'CONSTRAINT_VIOLATION',
      `${placeInCollection(column)} lies under a value that is not a document`,
    )
  }
  const stored = valueAt(doc, path)
  const current = decode(column.type, stored)
  const next = op === 'add' ? sum(column, current, value) : value
  return next === current && stored !== undefined ? doc : withValue(doc, path, encode(column, next, stored, recent))
}

function sum(column: Column, current: Row[number], addend: Value): Value {
  if (current === null || addend === null) return null
  if (current instanceof BadValue) {
    const discreet = `${placeInCollection(column)} holds a value that ${current.reason}`
    throw new EntenteError('BAD_INPUT', `${discreet}: ${quote(current.stored)}`, { discreet })
  }
  const total =
    column.type === 'float' ? Number(current) + Number(addend) : addDecimals(String(current), String(addend))
  const cell = readStored(column.type, total)
  if (cell instanceof BadValue)
    throw new EntenteError('BAD_INPUT', `${placeInCollection(column)}: the sum ${cell.reason}`)
  return cell
}

function build(columns: readonly Column[], values: readonly Value[], recent: BsonKinds): Doc {
  return columns.reduce<Doc>(
    (doc, column, index) => assign(doc, { column, op: 'set', value: values[index] ?? null }, recent),
    new Map(),
  )
}

/** Puts `_id` first, as the server does, so that the image equals the stored document. */
export function newDocuments({ columns, rows }: Insert, recent: BsonKinds): Doc[] {
  return rows.map((values) => {
    const doc = build(columns, values, recent)
    return new Map([['_id', documentId(doc) ?? new ObjectId()], ...[...doc].filter(([name]) => name !== '_id')])
  })
}

export function reviser(write: Update | Delete, recent: BsonKinds): (doc: Doc) => DocumentRevision {
  const { unnest } = write.table
  const collection = collectionOf(write.table)
  const change = (doc: Doc): Doc | null =>
    write.kind === 'update' ? write.assignments.reduce((changed, each) => assign(changed, each, recent), doc) : null
  if (unnest === undefined) return (doc) => ({ edits: editsBetween(collection, doc, change(doc)), count: 1 })
  const path = unnest.split('.')
  const layout = new ColumnLayout(write.match.columns)
  const matches = layout.test(matchFilter(write.match), [])
  return (doc) => {
    const hits = layout.rowsOf(doc, unnest).map(matches)
    const elements = elementsAt(doc, path).flatMap((element, index) => {
      if (!hits[index]) return [element]
      const changed = change(withValue(doc, path, element))
      if (!changed) return []
      if (write.kind === 'update') refuseParentChange(write, doc, changed)
      return [valueAt(changed, path) ?? null]
    })
    const after = withValue(doc, path, Array.isArray(valueAt(doc, path)) ? elements : elements[0])
    return { edits: editsBetween(collection, doc, after), count: hits.filter(Boolean).length }
  }
}

function refuseParentChange({ table, assignments }: Update, before: Doc, after: Doc): void {
  for (const { column } of assignments) {
    const read = (doc: Doc): unknown => decode(column.type, valueAt(doc, column.name.split('.')))
    if (inElement(column) || read(before) === read(after)) continue
    const reason = `belongs to the whole document, and cannot be changed through an element of ${table.unnest}`
    throw new EntenteError('BAD_INPUT', `${placeInCollection(column)} ${reason}`)
  }
}

/** A list of updates of whole documents, as one write. */
export class ListedUpdates {
  readonly match: RowMatch
  readonly #updates: readonly Update[]
  readonly #placeOf: (doc: Doc) => number

  constructor(updates: readonly Update[]) {
    this.match = { columns: must(updates[0]).match.columns, tuples: updates.flatMap(({ match }) => match.tuples) }
    this.#updates = updates
    const places = new Map(updates.flatMap(({ match }, place) => match.tuples.map((tuple) => [keyOf(tuple), place])))
    const layout = new ColumnLayout(this.match.columns)
    const pick = layout.picker(this.match.columns)
    this.#placeOf = (doc) => must(places.get(keyOf(pick(must(layout.rowsOf(doc, undefined)[0])))))
  }

  /** Sorts the documents into the order of the updates, since a unique value may pass from one document to the next. */
  inOrder(docs: readonly Doc[]): Doc[] {
    const placed = docs.map((doc) => ({ doc, place: this.#placeOf(doc) }))
    return placed.sort((a, b) => a.place - b.place).map(({ doc }) => doc)
  }

  revise(doc: Doc, recent: BsonKinds): DocumentRevision {
    return reviser(must(this.#updates[this.#placeOf(doc)]), recent)(doc)
  }
}

/** An insert into an unnested array: each row goes to the document that its other columns identify. */
export class ArrayAppend {
  readonly parents: RowMatch
  readonly #table: TableRef
  readonly #path: readonly string[]
  readonly #layout: ColumnLayout
  readonly #rowsByParent = new Map<Value, { index: number; element: unknown }[]>()
  /** For each row, its document with just that element in the array's place. */
  readonly stored: Doc[] = []

  constructor({ table, columns, rows }: Insert, unnest: string, recent: BsonKinds) {
    const layout = new ColumnLayout(columns)
    const [inner, outer] = [columns.filter(inElement), columns.filter((column) => !inElement(column))]
    const [innerOf, outerOf] = [layout.picker(inner), layout.picker(outer)]
    this.#table = table
    this.#path = unnest.split('.')
    this.#layout = new ColumnLayout(outer)
    const tuples = rows.map((row) => outerOf([...row]) as Value[])
    for (const [index, row] of rows.entries()) {
      const siblings = entry(this.#rowsByParent, keyOf(tuples[index] ?? []), () => [])
      siblings.push({
        index,
        element: valueAt(build(inner, innerOf([...row]) as Value[], recent), this.#path) ?? new Map(),
      })
    }
    this.parents = { columns: outer, tuples }
  }

  /** Throws unless the documents are one for each parent. */
  check(found: readonly Doc[]): void {
    const keys = new Set(found.map((doc) => this.#keyOf(doc)))
    if (keys.size < this.#rowsByParent.size) throw this.#refusal('no document')
    if (keys.size < found.length) throw this.#refusal('more than one document')
  }

  revise(doc: Doc): DocumentRevision {
    const stored = valueAt(doc, this.#path)
    const present = kindOf(stored) === 'null' ? [] : stored
    if (!reachable(doc, this.#path) || !Array.isArray(present)) throw this.#refusal('a document with no array there')
    const rows = this.#rowsByParent.get(this.#keyOf(doc)) ?? []
    for (const { index, element } of rows) this.stored[index] = withValue(doc, this.#path, [element])
    const after = withValue(doc, this.#path, [...present, ...rows.map(({ element }) => element)])
    return { edits: [{ before: doc, after }], count: rows.length }
  }

  #keyOf(doc: Doc): Value {
    return keyOf(this.#layout.rowsOf(doc, undefined)[0] ?? [])
  }

  #refusal(found: string): EntenteError {
    const by = this.parents.columns.map(({ name }) => name).join(', ')
    const place = `${this.#table.info.name.table}.${this.#table.unnest}`
    return new EntenteError('CONSTRAINT_VIOLATION', `a new element of ${place} names, by (${by}), ${found}`)
  }
}
