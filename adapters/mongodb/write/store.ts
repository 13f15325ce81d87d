/** Finds and edits whole documents, in a transaction or on a standalone server. */
import { BSON, type Document, Timestamp } from 'mongodb'
import { must } from '../../../src/runtime/index.ts'
import type { LocalFilter, TableRef } from '../../../src/source/index.ts'
import { conjunctsOf, type Params, resolve } from '../../../src/values/index.ts'
import { type Doc, documentId, isExact, parseStored } from '../bson/document.ts'
import type { CommandOptions, DriverClient } from '../driver/client.ts'
import { type Collection, collectionOf } from '../introspection/collection.ts'
import { ColumnLayout, columnsOf } from '../query/layout.ts'
import { type Pipeline, type PipelineRunner, scanDocuments } from '../query/scan.ts'
import { type DocumentEdit, keyFields } from './edits.ts'

/** The documents that a pipeline gives and that pass a test. */
export interface DocumentSearch {
  readonly pipeline: Pipeline
  passes(doc: Doc): boolean
  /** An upper bound on the number of matching documents, if one is known. */
  readonly most?: number | undefined
  /** The documents need no lock: they are only compared and then written, which fails if they have changed. */
  readonly unlocked?: boolean
}

/** What a branch does to documents: in a transaction, or on a standalone server at once. */
export interface DocumentStore {
  readonly signal: AbortSignal
  /** Reads what the branch has written, and with `latest` all that others have committed. */
  fetcher(latest: boolean): Promise<PipelineRunner>
  /** The latest documents, locked if the store has locks. */
  find(collection: Collection, search: DocumentSearch, wait: boolean): Promise<Doc[]>
  /**
   * Applies the edits, and calls `done` with those that took effect. Each group concerns one document. Returns the
   * groups that were skipped because their document had changed or the branch was cancelled.
   */
  apply(
    collection: Collection,
    groups: readonly EditGroup[],
    done: (edits: readonly DocumentEdit[]) => void,
  ): Promise<EditGroup[]>
  /**
   * Applies one edit of an undo, and reads the document back. Returns whether it is now `after`, byte for byte.
   * If not, it takes the edit back.
   */
  restore(collection: Collection, edit: DocumentEdit, bypassDocumentValidation: boolean): Promise<boolean>
  /**
   * Runs a check of the collection's definition, unless it has already run under the branch's lock on the collection.
   */
  verify(collection: Collection, check: () => Promise<void>): Promise<void>
  /** Runs a write command on one of Entente's own collections. */
  keep(command: Document): Promise<void>
  commit(): Promise<void>
  rollback(): Promise<void>
}

export type EditGroup = readonly DocumentEdit[]

export async function search(
  client: DriverClient,
  { pipeline, passes }: DocumentSearch,
  options: CommandOptions,
): Promise<Doc[]> {
  const found: Doc[] = []
  for await (const batch of client.aggregate<Uint8Array>(pipeline, { ...options, raw: true })) {
    for (const bytes of batch) {
      const doc = parseStored(bytes)
      if (passes(doc)) found.push(doc)
    }
  }
  return found
}

export function byIds(collection: Collection, ids: readonly unknown[]): Pipeline {
  return { collection: collection.name.table, stages: [{ $match: { _id: { $in: ids } } }], collated: true }
}

export const editedDocument = ({ before, after }: DocumentEdit): Doc => must(before ?? after)

/** Matches these documents, and on a sharded cluster no other that has the same `_id`. */
export function keyFilter(collection: Collection, docs: readonly Doc[]): Document {
  if (collection.shardKey.length === 0) return { _id: { $in: docs.map(documentId) } }
  return { $or: docs.map((doc) => keyEquals(collection, doc)) }
}

const keyEquals = (collection: Collection, doc: Doc): Document =>
  Object.fromEntries(keyFields(collection, doc).map(([path, value]) => [path, { $eq: value }]))

/** A pipeline takes top-level fields with these names for metadata of its own. */
const metadataName = /^\$(?:textScore|randVal|sortKey|dis|pt|indexKey|recordId|stream|(?:score|search|vector)\w*)$/

/** Why a stored document could not be stored again as it is, if so. */
export function whyUnwritable(doc: Doc): string | undefined {
  if (!isExact(doc)) return 'a document has two fields of the same name, or a name that cannot be written'
  const reserved = [...doc.keys()].find((name) => metadataName.test(name))
  return reserved && `a document has a field ${reserved}, a name that MongoDB reserves`
}

/** At the top level, a replacement may have no name that starts with `$`, and an empty timestamp becomes the time. */
const needsPipeline = (doc: Doc): boolean =>
  [...doc].some(([name, value]) => name.startsWith('$') || (value instanceof Timestamp && value.isZero()))

function commandOf({ before, after }: DocumentEdit): 'insert' | 'update' | 'delete' {
  if (!after) return 'delete'
  return before || needsPipeline(after) ? 'update' : 'insert'
}

const commandBytesMax = 8 * 1024 * 1024
const commandEditsMax = 5000

/** Splits edits, in order, into runs of one kind that each fit a command. */
export function* commandRuns(edits: readonly DocumentEdit[]): Iterable<DocumentEdit[]> {
  let run: DocumentEdit[] = []
  let bytes = 0
  for (const edit of edits) {
    const size = BSON.calculateObjectSize({ id: documentId(editedDocument(edit)), after: edit.after })
    const [first] = run
    if (
      first &&
      (commandOf(first) !== commandOf(edit) || bytes + size > commandBytesMax || run.length >= commandEditsMax)
    ) {
      yield run
      ;[run, bytes] = [[], 0]
    }
    run.push(edit)
    bytes += size
  }
  if (run.length > 0) yield run
}

/** The command for a run. With `compare`, it touches only a document that is still `before`. */
export function commandFor(collection: Collection, run: readonly DocumentEdit[], compare: boolean): Document {
  const kind = commandOf(must(run[0]))
  if (kind === 'insert') return { insert: collection.id, documents: run.map(({ after }) => after) }
  const statements = run.map((edit) => statementFor(collection, edit, compare))
  if (kind === 'update') return { update: collection.id, updates: statements }
  return { delete: collection.id, deletes: statements.map((statement) => ({ ...statement, limit: 1 })) }
}

/** An edit as a statement of an update or a delete. An insert becomes an upsert whose filter matches nothing. */
export function statementFor(collection: Collection, edit: DocumentEdit, compare: boolean): Document {
  const { before, after } = edit
  const q = keyEquals(collection, editedDocument(edit))
  if (!before) q._entente_lock = { $exists: true }
  else if (compare) q.$expr = { $eq: ['$$ROOT', { $literal: before }] }
  return {
    q,
    ...(after && { u: needsPipeline(after) ? [{ $replaceWith: { $literal: after } }] : after }),
    ...(!before && { upsert: true }),
    // Shard keys are compared by code point, whatever the collection's collation.
    ...(((compare && before) || collection.shardKey.length > 0) && { collation: { locale: 'simple' } }),
  }
}

/** The search for the documents that have a row which satisfies the filter. */
export function searchFor(table: TableRef, where: LocalFilter, params: Params): DocumentSearch {
  const layout = new ColumnLayout(columnsOf(where))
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
