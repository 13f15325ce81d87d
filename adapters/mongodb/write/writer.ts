import { chunksOf, entry } from '../../../src/runtime/index.ts'
import type {
  Change,
  Column,
  Delete,
  Insert,
  Journal,
  RowMatch,
  TableRef,
  UndoObstacle,
  Update,
  UpdateList,
  Write,
  Written,
} from '../../../src/source/index.ts'
import { type Doc, documentId, kindOf, valueAt } from '../bson/document.ts'
import { imageOf } from '../bson/image.ts'
import type { MongoServer } from '../driver/server.ts'
import { type Collection, collectionOf, isPlainPath } from '../introspection/collection.ts'
import { type BsonKinds, kindsIn, recentDocuments } from '../introspection/recent.ts'
import { ColumnLayout } from '../query/layout.ts'
import type { DocumentEdit, DocumentRevision } from './edits.ts'
import { ArrayAppend, documentKey, ListedUpdates, matchFilter, newDocuments, reviser } from './edits.ts'
import type { DocumentSearch, DocumentStore, EditGroup } from './store.ts'
import { byIds, editedDocument, searchFor, whyUnwritable } from './store.ts'
import { whyNotUndoable } from './undo.ts'

const tuplesPerSearch = 5000
/** How often a write starts over on a document that other clients keep changing under it. */
const comparisonsMax = 50

/** A branch's inserts, updates and deletes: it finds the documents, works out their edits, and tells the journal. */
export class DocumentWriter {
  /** The edits that a transaction's journal was told of. */
  readonly #journaled = new Map<Collection, (readonly DocumentEdit[])[]>()

  constructor(
    readonly server: MongoServer,
    readonly store: DocumentStore,
  ) {}

  async write(write: Write, journal: Journal | undefined): Promise<Written> {
    if (write.kind === 'insert') return this.#insert(write, journal)
    const count = write.kind === 'updates' ? this.#updateEach(write, journal) : this.#change(write, journal)
    return { count: await count, rows: [] }
  }

  /** For a transaction. A standalone server's writes are checked one by one, before they are made. */
  async checkUndo(): Promise<UndoObstacle | undefined> {
    for (const [collection, edits] of this.#journaled) {
      const because = await whyNotUndoable(this.server, collection, edits.flat(), this.store.signal)
      if (because) return { table: collection.name, because }
    }
    return undefined
  }

  /** The types that the newest documents have in these columns. They may have changed since the description. */
  async #recentKinds({ id }: Collection, columns: readonly Column[]): Promise<BsonKinds> {
    if (columns.length === 0) return new Map()
    const fields = columns.map(({ name }) => topField(name)).filter(isPlainPath)
    return kindsIn(await recentDocuments(this.server, id, fields, this.store.signal))
  }

  #byIds(
    collection: Collection,
    ids: readonly unknown[],
    passes: DocumentSearch['passes'] = () => true,
  ): Promise<Doc[]> {
    return this.store.find(collection, { pipeline: byIds(collection, ids), passes }, true)
  }

  async #matching(table: TableRef, { columns, tuples }: RowMatch): Promise<Doc[]> {
    const found = new Map<string, Doc>()
    for (const part of chunksOf(tuples, tuplesPerSearch)) {
      const filter = matchFilter({ columns, tuples: part })
      const docs = await this.store.find(collectionOf(table), searchFor(table, filter, []), true)
      for (const doc of docs) found.set(documentKey(collectionOf(table), doc), doc)
    }
    return [...found.values()]
  }

  async #change(write: Update | Delete, journal: Journal | undefined): Promise<number> {
    const { table, match } = write
    const docs = await this.#matching(table, match)
    const recent = await this.#recentKinds(collectionOf(table), write.kind === 'update' ? untypedIn(docs, [write]) : [])
    return this.#revise(table, match, docs, reviser(write, recent), journal)
  }

  /** Array elements are updated one by one, since those of one document need not be adjacent in the list. */
  async #updateEach({ table, updates }: UpdateList, journal: Journal | undefined): Promise<number> {
    if (table.unnest === undefined) {
      const listed = new ListedUpdates(updates)
      const docs = listed.inOrder(await this.#matching(table, listed.match))
      const recent = await this.#recentKinds(collectionOf(table), untypedIn(docs, updates))
      return this.#revise(table, listed.match, docs, (doc) => listed.revise(doc, recent), journal)
    }
    let count = 0
    for (const update of updates) count += await this.#change(update, journal)
    return count
  }

  async #insert(insert: Insert, journal: Journal | undefined): Promise<Written> {
    const { table, returning, rows } = insert
    const collection = collectionOf(table)
    const recent = await this.#recentKinds(collection, insert.columns)
    let stored: readonly Doc[]
    if (table.unnest === undefined) {
      stored = newDocuments(insert, recent)
      await this.#apply(
        collection,
        stored.map((after) => [{ before: null, after }]),
        journal,
      )
    } else {
      const appending = new ArrayAppend(insert, table.unnest, recent)
      const documents = { info: table.info }
      const parents = await this.#matching(documents, appending.parents)
      appending.check(parents)
      const count = await this.#revise(documents, appending.parents, parents, (doc) => appending.revise(doc), journal)
      if (count < rows.length)
        throw this.server.error('CONFLICT', `a document of ${collection.name.table} has just gone`)
      stored = appending.stored
    }
    const layout = new ColumnLayout(returning)
    const shown = returning.length > 0 ? stored.flatMap((doc) => layout.rowsOf(doc, table.unnest)) : []
    return { count: rows.length, rows: shown.map(layout.picker(returning)) }
  }

  /** Revises each document, again if another client changed it meanwhile and it still matches. */
  async #revise(
    table: TableRef,
    match: RowMatch,
    found: readonly Doc[],
    revise: (doc: Doc) => DocumentRevision,
    journal: Journal | undefined,
  ): Promise<number> {
    const collection = collectionOf(table)
    let count = 0
    for (let [docs, round] = [found, 0]; round < comparisonsMax; round++) {
      const revisions = docs.map(revise)
      const groups = revisions.map(({ edits }) => edits).filter((edits) => edits.length > 0)
      const missed = new Set(await this.#apply(collection, groups, journal))
      for (const revision of revisions) if (!missed.has(revision.edits)) count += revision.count
      if (missed.size === 0) return count
      const ids = [...missed].flatMap((edits) => edits.slice(0, 1).map(editedDocument).map(documentId))
      docs = await this.#byIds(collection, ids, searchFor(table, matchFilter(match), []).passes)
    }
    throw this.server.error('CONFLICT', `other clients keep changing a document of ${collection.name.table}`)
  }

  /**
   * Refuses a duplicate before it is journalled. After a crash, undoing it would delete someone else's identical
   * document.
   */
  async #refuseTakenIds(collection: Collection, edits: readonly DocumentEdit[]): Promise<void> {
    const ids = edits
      .filter(({ before }) => !before)
      .map(editedDocument)
      .map(documentId)
    for (const part of chunksOf(ids, tuplesPerSearch)) {
      if ((await this.#byIds(collection, part)).length === 0) continue
      throw this.server.error('CONSTRAINT_VIOLATION', `duplicate key: ${collection.name.table} already has that _id`)
    }
  }

  /** A write stores whole documents, so it must not touch one that would lose something by that. */
  #refuseLosses({ id }: Collection, groups: readonly EditGroup[]): void {
    const rewritten = groups.filter((group) => group.some(({ after }) => after)).flat()
    const reason = rewritten.map(editedDocument).map(whyUnwritable).find(Boolean)
    if (reason) throw this.server.error('BAD_SOURCE_VALUE', `${id} cannot be written: ${reason}`)
  }

  async #apply(
    collection: Collection,
    groups: readonly EditGroup[],
    journal: Journal | undefined,
  ): Promise<EditGroup[]> {
    if (groups.length === 0) return []
    this.#refuseLosses(collection, groups)
    const identity = [...new Set(['_id', ...collection.shardKey.map(topField)])]
    const changeOf = ({ before, after }: DocumentEdit): Change => ({
      table: collection.name,
      identity,
      volatile: [],
      before: before && imageOf(before),
      after: after && imageOf(after),
    })
    if (journal && collection.transactional) entry(this.#journaled, collection, () => []).push(groups.flat())
    else if (journal) {
      const obstacle = await whyNotUndoable(this.server, collection, groups.flat(), this.store.signal)
      if (obstacle)
        throw this.server.error('NOT_UNDOABLE', `the write to ${collection.id} could not be undone: ${obstacle}`)
      await this.#refuseTakenIds(collection, groups.flat())
      await journal.intend(groups.flat().map(changeOf))
    }
    const missed = await this.store.apply(collection, groups, (edits) => journal?.record(edits.map(changeOf)))
    if (missed.length > 0) await journal?.intend([])
    return missed
  }
}

const topField = (path: string): string => path.replace(/\..*/s, '')

/** The assigned columns whose type cannot be taken from the value that they replace. */
function untypedIn(docs: readonly Doc[], updates: readonly Update[]): Column[] {
  const assigned = updates.flatMap(({ assignments }) =>
    assignments.filter(({ op, value }) => op === 'set' && value !== null),
  )
  const columns = new Map(assigned.map(({ column }) => [column.name, column]))
  const isUntyped = (doc: Doc, { name, type }: Column): boolean =>
    type === 'json' || ['null', 'array'].includes(kindOf(valueAt(doc, name.split('.'))))
  return [...columns.values()].filter((column) => docs.some((doc) => isUntyped(doc, column)))
}
