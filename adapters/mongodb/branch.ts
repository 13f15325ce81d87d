import type { Column, LocalFilter, Statement, TableRef } from '../../src/source/select.ts'
import type { Branch, UndoObstacle } from '../../src/source/source.ts'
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
import { chunksOf, entry } from '../../src/values/collections.ts'
import { hasCode } from '../../src/values/errors.ts'
import { conjunctsOf } from '../../src/values/filter.ts'
import { type Params, resolve } from '../../src/values/operand.ts'
import type { Row } from '../../src/values/types.ts'
import { collect } from './client.ts'
import { type Collection, collectionOf, isPlainPath } from './collection.ts'
import { type Doc, idOf, kindOf, valueAt, withValue } from './document.ts'
import {
  Appending,
  documentKey,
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
import { assertCurrent } from './outdated.ts'
import { type Kinds, kindsIn, recentDocuments } from './recent.ts'
import { markerCommand, ticketCommand } from './recovery.ts'
import { scanDocuments } from './scan.ts'
import type { Server } from './server.ts'
import type { MongoStatement } from './statement.ts'
import { byIds, type Group, type Search, type Store, subjectOf, whyUnwritable } from './store.ts'
import { whyNotUndoable } from './undoable.ts'

const tuplesPerSearch = 5000
/** How often a write starts over on a document that other clients keep changing under it. */
const comparisonsMax = 50

export class MongoBranch implements Branch {
  /** A session takes one command at a time. */
  #turn: Promise<unknown> = Promise.resolve()
  #failure: { readonly error: unknown } | undefined
  #ended = false
  /** The descriptions that have been found current under this branch's locks. */
  readonly #verified = new Set<Collection>()
  /** The edits that a transaction's journal was told of. */
  readonly #journaled = new Map<Collection, (readonly Edit[])[]>()
  readonly #mayBypass = new Map<string, Promise<boolean>>()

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
      const docs = await this.store
        .find(collectionOf(from), searchFor(from, where, params), lock.wait)
        .catch((error: unknown) => this.#rethrow(collectionOf(from), error))
      const rows = docs.flatMap((doc) => layout.rowsOf(doc, from.unnest))
      return rows.filter(layout.test(where, params)).map(layout.picker(output as readonly Column[]))
    })
  }

  /** In one batch: a cursor would not outlive the renewal of its transaction. */
  async *stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    yield await this.read(statement, params, signal)
  }

  /**
   * A transaction keeps DDL out of a collection once it has used it, so the description is checked after the write.
   * On a standalone server the write is final, so the check comes first.
   */
  write(write: Write, journal?: Journal): Promise<Written> {
    return this.#inTurn(async () => {
      const collection = collectionOf(write.table)
      if (!collection.transactional) await this.#verify(collection)
      const written = await this.#write(write, journal).catch((error: unknown) => this.#rethrow(collection, error))
      if (collection.transactional) await this.#verify(collection)
      return written
    })
  }

  image(table: TableInfo, identity: Image): Promise<Image | null> {
    return this.#inTurn(async () => {
      const doc = await this.#identified(table as Collection, documentOf(identity))
      return doc && imageOf(doc)
    })
  }

  swap(table: TableInfo, expected: Image | null, next: Image | null): Promise<boolean> {
    return this.#inTurn(async () => {
      const collection = this.#writable(table)
      const [before, after] = [expected && documentOf(expected), next && documentOf(next)]
      const subject = before ?? after
      if (!subject) return true
      const found = await this.#identified(collection, subject)
      if (found && expected ? !sameImages(imageOf(found), expected) : found !== expected) return false
      if (found && whyUnwritable(found)) return false
      // What is restored may be older than the collection's validator.
      const bypass = after !== null && (await this.#mayBypassValidation(collection))
      for (const edit of editsBetween(collection, found, after)) {
        if (!(await this.store.restore(collection, edit, bypass))) return false
      }
      return true
    })
  }

  checkUndo(): Promise<UndoObstacle | undefined> {
    return this.#inTurn(async () => {
      for (const [collection, edits] of this.#journaled) {
        const because = await whyNotUndoable(this.server, collection, edits.flat(), this.store.signal)
        if (because) return { table: collection.name, because }
      }
      return undefined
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
  #refusal({ name, view, outsideTransactions, definition }: Collection): string | undefined {
    if (this.server.options.readOnly) return 'it is read-only'
    if (view) return `${name.table} is a view`
    if (definition.shardKey === 'unknown')
      return `learning the shard key of ${name.table} takes the actions insert and update`
    return outsideTransactions ? `${name.table} is capped, and no transaction can write a capped collection` : undefined
  }

  #writable(table: TableInfo): Collection {
    const refusal = this.#refusal(table as Collection)
    if (refusal) throw this.server.error('READ_ONLY', refusal)
    return table as Collection
  }

  async #verify(collection: Collection): Promise<void> {
    if (this.#verified.has(collection)) return
    await this.store.hold(() => assertCurrent(this.server, collection, this.store.signal))
    if (collection.transactional) this.#verified.add(collection)
  }

  /** A refusal may be due to an outdated description. If so, the transaction is to run again with a new one. */
  async #rethrow(collection: Collection, error: unknown): Promise<never> {
    if (collection.transactional && hasCode(error, 'SOURCE_ERROR', 'READ_ONLY', 'CONSTRAINT_VIOLATION')) {
      await assertCurrent(this.server, collection, this.store.signal)
    }
    throw error
  }

  #mayBypassValidation({ id }: Collection): Promise<boolean> {
    return entry(this.#mayBypass, id, () => this.server.mayBypassValidation(id))
  }

  async #write(write: Write, journal: Journal | undefined): Promise<Written> {
    this.#writable(write.table.info)
    if (write.kind === 'insert') return this.#insert(write, journal)
    const count = write.kind === 'updates' ? this.#updateEach(write, journal) : this.#change(write, journal)
    return { count: await count, rows: [] }
  }

  /** The types that the newest documents have in these columns. They may have changed since the description. */
  async #recentKinds({ id }: Collection, columns: readonly Column[]): Promise<Kinds> {
    if (columns.length === 0) return new Map()
    const fields = columns.map(({ name }) => topField(name)).filter(isPlainPath)
    return kindsIn(await recentDocuments(this.server, id, fields, this.store.signal))
  }

  /** The document that has the key of `wanted`. An image from before the collection was sharded has only `_id`. */
  async #identified(collection: Collection, wanted: Doc): Promise<Doc | null> {
    // A validator may accept a document that an undo must reach, and refuse the field that would lock it.
    const unlocked = collection.validated && !(await this.#mayBypassValidation(collection))
    const hasKey = collection.shardKey.some((path) => valueAt(wanted, path.split('.')) !== undefined)
    const isWanted = (doc: Doc): boolean =>
      documentKey(collection, withValue(doc, ['_id'], idOf(wanted))) === documentKey(collection, wanted)
    const search = { pipeline: byIds(collection, [idOf(wanted)]), passes: hasKey ? isWanted : () => true, unlocked }
    const found = await this.store.find(collection, search, true)
    return found.find(isWanted) ?? found[0] ?? null
  }

  #byIds(collection: Collection, ids: readonly unknown[], passes: Search['passes'] = () => true): Promise<Doc[]> {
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

  /** Elements go one by one, since those of one document need not be neighbours in the list. */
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
      const appending = new Appending(insert, table.unnest, recent)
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
      const ids = [...missed].flatMap((edits) => edits.slice(0, 1).map(subjectOf).map(idOf))
      docs = await this.#byIds(collection, ids, searchFor(table, matchFilter(match), []).passes)
    }
    throw this.server.error('CONFLICT', `other clients keep changing a document of ${collection.name.table}`)
  }

  /** After a crash, undoing an insert that was bound to fail would delete an identical document of others. */
  async #refuseTakenIds(collection: Collection, edits: readonly Edit[]): Promise<void> {
    const ids = edits
      .filter(({ before }) => !before)
      .map(subjectOf)
      .map(idOf)
    for (const part of chunksOf(ids, tuplesPerSearch)) {
      if ((await this.#byIds(collection, part)).length === 0) continue
      throw this.server.error('CONSTRAINT_VIOLATION', `duplicate key: ${collection.name.table} already has that _id`)
    }
  }

  /** A write stores whole documents, so it must not touch one that would lose something by that. */
  #refuseLosses({ id }: Collection, groups: readonly Group[]): void {
    const rewritten = groups.filter((group) => group.some(({ after }) => after)).flat()
    const reason = rewritten.map(subjectOf).map(whyUnwritable).find(Boolean)
    if (reason) throw this.server.error('BAD_SOURCE_VALUE', `${id} cannot be written: ${reason}`)
  }

  async #apply(collection: Collection, groups: readonly Group[], journal: Journal | undefined): Promise<Group[]> {
    if (groups.length === 0) return []
    this.#refuseLosses(collection, groups)
    const identity = [...new Set(['_id', ...collection.shardKey.map(topField)])]
    const changeOf = ({ before, after }: Edit): Change => ({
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

function searchFor(table: TableRef, where: LocalFilter, params: Params): Search {
  const layout = new Layout(columnsOf(where))
  const test = layout.test(where, params)
  return {
    pipeline: scanDocuments(table, where, params),
    passes: (doc) => layout.rowsOf(doc, table.unnest).some(test),
    most: collectionOf(table).shardKey.length === 0 ? idsNamed(where, params) : undefined,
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
