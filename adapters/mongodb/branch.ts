import type { Column, LocalFilter, Statement, TableRef } from '../../src/source/select.ts'
import type { Branch } from '../../src/source/source.ts'
import type { TableInfo } from '../../src/source/table.ts'
import type {
  Change,
  Delete,
  Image,
  Insert,
  Journal,
  RowMatch,
  Update,
  UpdateList,
  Write,
  Written,
} from '../../src/source/write.ts'
import { ignore } from '../../src/values/async.ts'
import { chunksOf } from '../../src/values/collections.ts'
import { conjunctsOf } from '../../src/values/filter.ts'
import { type Params, resolve } from '../../src/values/operand.ts'
import type { Row } from '../../src/values/types.ts'
import { collect } from './client.ts'
import { type Collection, collectionOf } from './collection.ts'
import { type Doc, fingerprint, idOf } from './document.ts'
import {
  Appending,
  type Edit,
  editsBetween,
  ListedUpdates,
  matchFilter,
  newDocuments,
  type Revision,
  reviser,
} from './edits.ts'
import { duplicateKey, serverCodeOf, translate } from './errors.ts'
import { documentOf, imageOf, sameImages } from './image.ts'
import { columnsOf, Layout } from './layout.ts'
import { markerCommand, ticketCommand } from './recovery.ts'
import { scanDocuments } from './scan.ts'
import type { Server } from './server.ts'
import type { MongoStatement } from './statement.ts'
import { byIds, type Group, type Search, type Store, subjectOf } from './store.ts'

const tuplesPerSearch = 5000
/** How often a write starts over on a document that other clients keep changing under it. */
const comparisonsMax = 50

export class MongoBranch implements Branch {
  /** A session takes one command at a time. */
  #turn: Promise<unknown> = Promise.resolve()
  #failure: { readonly error: unknown } | undefined
  #ended = false

  constructor(
    readonly server: Server,
    readonly store: Store,
  ) {}

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    const { select, layout, run } = statement as MongoStatement
    const { from, where, output, lock } = select
    return this.#inTurn(async () => {
      signal?.throwIfAborted()
      if (!lock || this.#refusal(collectionOf(from))) {
        return collect(run(await this.store.fetcher(lock !== undefined), params))
      }
      const docs = await this.store.find(collectionOf(from), searchFor(from, where, params), lock.wait)
      const rows = docs.flatMap((doc) => layout.rowsOf(doc, from.unnest))
      return rows.filter(layout.test(where, params)).map(layout.picker(output as readonly Column[]))
    })
  }

  /** In one batch: a cursor would not outlive the renewal of its transaction. */
  async *stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    yield await this.read(statement, params, signal)
  }

  write(write: Write, journal?: Journal): Promise<Written> {
    return this.#inTurn(async () => {
      this.#writable(write.table.info)
      if (write.kind === 'insert') return this.#insert(write, journal)
      const count = write.kind === 'updates' ? this.#updateEach(write, journal) : this.#change(write, journal)
      return { count: await count, rows: [] }
    })
  }

  image(table: TableInfo, identity: Image): Promise<Image | null> {
    return this.#inTurn(async () => {
      const [doc] = await this.#byIds(table as Collection, [idOf(documentOf(identity))])
      return doc ? imageOf(doc) : null
    })
  }

  swap(table: TableInfo, expected: Image | null, next: Image | null): Promise<boolean> {
    return this.#inTurn(async () => {
      const collection = this.#writable(table)
      const [before, after] = [expected && documentOf(expected), next && documentOf(next)]
      const subject = before ?? after
      if (!subject) return true
      const [found = null] = await this.#byIds(collection, [idOf(subject)])
      if (found && expected ? !sameImages(imageOf(found), expected) : found !== expected) return false
      const edits = editsBetween(found, after)
      return (await this.store.apply(collection, edits.length > 0 ? [edits] : [], ignore)).length === 0
    })
  }

  mark(key: string, note?: string): Promise<void> {
    return this.#inTurn(() =>
      this.store.keep(markerCommand({ key, outcome: 'committed', note: note ?? null })).catch((error: unknown) => {
        if (serverCodeOf(error) !== duplicateKey) throw error
        throw this.server.error('CONFLICT', 'recovery has already settled this transaction', error)
      }),
    )
  }

  takeTicket(): Promise<void> {
    return this.#inTurn(() => this.store.keep(ticketCommand))
  }

  prepare(): Promise<void> {
    return this.#inTurn(() => Promise.reject(this.server.error('SOURCE_ERROR', 'MongoDB cannot prepare a transaction')))
  }

  async commit(): Promise<void> {
    try {
      await this.#inTurn(() => {
        this.#ended = true
        return this.store.commit()
      })
    } finally {
      await this.rollback()
    }
  }

  async rollback(): Promise<void> {
    await this.#turn
    if (this.#ended) return
    this.#ended = true
    await this.store.rollback()
  }

  abandon(): void {
    void this.rollback()
  }

  #inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(async () => {
      // After a failure the server would answer as if a retry could help, so the first error stands.
      if (this.#failure) throw this.#failure.error
      if (this.#ended) throw this.server.error('SOURCE_ERROR', 'the transaction has ended')
      try {
        return await step()
      } catch (error) {
        this.#failure = { error: error instanceof RangeError ? translate(this.server.options.name, error) : error }
        throw this.#failure.error
      }
    })
    this.#turn = result.catch(ignore)
    return result
  }

  /** Why the collection can be neither written nor locked, if so. */
  #refusal({ name, view, outsideTransactions }: Collection): string | undefined {
    if (this.server.options.readOnly) return 'it is read-only'
    if (view) return `${name.table} is a view`
    return outsideTransactions ? `${name.table} is capped, and no transaction can write a capped collection` : undefined
  }

  #writable(table: TableInfo): Collection {
    const refusal = this.#refusal(table as Collection)
    if (refusal) throw this.server.error('READ_ONLY', refusal)
    return table as Collection
  }

  #byIds(collection: Collection, ids: readonly unknown[], passes: Search['passes'] = () => true): Promise<Doc[]> {
    return this.store.find(collection, { pipeline: byIds(collection, ids), passes }, true)
  }

  async #matching(table: TableRef, { columns, tuples }: RowMatch): Promise<Doc[]> {
    const found = new Map<string, Doc>()
    for (const part of chunksOf(tuples, tuplesPerSearch)) {
      const filter = matchFilter({ columns, tuples: part })
      const docs = await this.store.find(collectionOf(table), searchFor(table, filter, []), true)
      for (const doc of docs) found.set(fingerprint(idOf(doc)), doc)
    }
    return [...found.values()]
  }

  async #change(write: Update | Delete, journal: Journal | undefined): Promise<number> {
    const { table, match } = write
    return this.#revise(table, match, await this.#matching(table, match), reviser(write), journal)
  }

  /** Elements go one by one, since those of one document need not be neighbours in the list. */
  async #updateEach({ table, updates }: UpdateList, journal: Journal | undefined): Promise<number> {
    if (table.unnest === undefined) {
      const listed = new ListedUpdates(updates)
      const docs = listed.inOrder(await this.#matching(table, listed.match))
      return this.#revise(table, listed.match, docs, (doc) => listed.revise(doc), journal)
    }
    let count = 0
    for (const update of updates) count += await this.#change(update, journal)
    return count
  }

  async #insert(insert: Insert, journal: Journal | undefined): Promise<Written> {
    const { table, returning, rows } = insert
    const collection = collectionOf(table)
    let stored: readonly Doc[]
    if (table.unnest === undefined) {
      stored = newDocuments(insert)
      await this.#apply(
        collection,
        stored.map((after) => [{ before: null, after }]),
        journal,
      )
    } else {
      const appending = new Appending(insert, table.unnest)
      const documents = { info: table.info }
      const parents = await this.#matching(documents, appending.parents)
      appending.check(parents)
      const count = await this.#revise(documents, appending.parents, parents, (doc) => appending.revise(doc), journal)
      if (count < rows.length)
        throw this.server.error('CONFLICT', `a document of ${collection.name.table} has just gone`)
      stored = appending.stored
    }
    const layout = new Layout(returning)
    const shown = returning.length > 0 ? stored.flatMap((doc) => layout.rowsOf(doc, table.unnest)) : []
    return { count: rows.length, rows: shown.map(layout.picker(returning)) }
  }

  /** Revises each document, again if another client changed it meanwhile and it still matches. */
  async #revise(
    table: TableRef,
    match: RowMatch,
    found: readonly Doc[],
    revise: (doc: Doc) => Revision,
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
      const ids = [...missed].flatMap((edits) => edits.slice(0, 1).map(subjectOf))
      docs = await this.#byIds(collection, ids, searchFor(table, matchFilter(match), []).passes)
    }
    throw this.server.error('CONFLICT', `other clients keep changing a document of ${collection.name.table}`)
  }

  /** After a crash, undoing an insert that was bound to fail would delete an identical document of others. */
  async #refuseTakenIds(collection: Collection, edits: readonly Edit[]): Promise<void> {
    const ids = edits.filter(({ before }) => !before).map(subjectOf)
    for (const part of chunksOf(ids, tuplesPerSearch)) {
      if ((await this.#byIds(collection, part)).length === 0) continue
      throw this.server.error('CONSTRAINT_VIOLATION', `duplicate key: ${collection.name.table} already has that _id`)
    }
  }

  async #apply(collection: Collection, groups: readonly Group[], journal: Journal | undefined): Promise<Group[]> {
    if (groups.length === 0) return []
    const changeOf = ({ before, after }: Edit): Change => ({
      table: collection.name,
      identity: ['_id'],
      volatile: [],
      before: before && imageOf(before),
      after: after && imageOf(after),
    })
    if (journal && !collection.transactional) {
      await this.#refuseTakenIds(collection, groups.flat())
      await journal.intend(groups.flat().map(changeOf))
    }
    const missed = await this.store.apply(collection, groups, (edits) => journal?.record(edits.map(changeOf)))
    if (missed.length > 0) await journal?.intend([])
    return missed
  }
}

function searchFor(table: TableRef, where: LocalFilter, params: Params): Search {
  const layout = new Layout(columnsOf(where))
  const test = layout.test(where, params)
  return {
    pipeline: scanDocuments(table, where, params),
    passes: (doc) => layout.rowsOf(doc, table.unnest).some(test),
    most: idsNamed(where, params),
  }
}

/** How many values of `_id` the filter allows, if it lists them. */
function idsNamed(where: LocalFilter, params: Params): number | undefined {
  for (const filter of conjunctsOf(where)) {
    if (!columnsOf(filter).some(({ name }) => name === '_id')) continue
    if (filter.kind === 'compare' && filter.op === 'eq') return 1
    if (filter.kind === 'tuples' || (filter.kind === 'in' && !filter.negated)) {
      return resolve<readonly unknown[]>(filter.operand, params).length
    }
  }
  return undefined
}
