import { BSON, type Document } from 'mongodb'
import type { Client, CommandOptions } from './client.ts'
import type { Collection } from './collection.ts'
import { type Doc, idOf, parseDocument } from './document.ts'
import type { Edit } from './edits.ts'
import type { Fetch, Pipeline } from './scan.ts'

/** The documents that a pipeline gives and that pass a test. */
export interface Search {
  readonly pipeline: Pipeline
  passes(doc: Doc): boolean
  /** Known if no more than so many can exist. */
  readonly most?: number | undefined
}

/** What a branch does to documents: in a transaction, or on a standalone server at once. */
export interface Store {
  /** Reads what the branch has written, and with `latest` all that others have committed. */
  fetcher(latest: boolean): Promise<Fetch>
  /** The latest documents, locked if the store has locks. */
  find(collection: Collection, search: Search, wait: boolean): Promise<Doc[]>
  /**
   * Applies the edits, and tells `done` of each that took effect. Each group is of one document; it
   * answers with those that it left out, because their document was no longer `before` or the branch was cancelled.
   */
  apply(collection: Collection, groups: readonly Group[], done: (edits: readonly Edit[]) => void): Promise<Group[]>
  /** Runs a write command on one of Entente's own collections. */
  keep(command: Document): Promise<void>
  commit(): Promise<void>
  rollback(): Promise<void>
}

export type Group = readonly Edit[]

export async function search(client: Client, { pipeline, passes }: Search, options: CommandOptions): Promise<Doc[]> {
  const found: Doc[] = []
  for await (const batch of client.aggregate<Uint8Array>(pipeline, { ...options, raw: true })) {
    for (const bytes of batch) {
      const doc = parseDocument(bytes)
      if (passes(doc)) found.push(doc)
    }
  }
  return found
}

export function byIds(collection: Collection, ids: readonly unknown[]): Pipeline {
  return { collection: collection.name.table, stages: [{ $match: { _id: { $in: ids } } }], collated: true }
}

export const subjectOf = ({ before, after }: Edit): unknown => idOf(before ?? after ?? new Map())

const isSameKind = (a: Edit, b: Edit): boolean => !a.before === !b.before && !a.after === !b.after

const commandBytesMax = 8 * 1024 * 1024
const commandEditsMax = 5000

/** Splits edits, in order, into runs of one kind that each fit a command. */
export function* commandRuns(edits: readonly Edit[]): Iterable<Edit[]> {
  let run: Edit[] = []
  let bytes = 0
  for (const edit of edits) {
    const size = BSON.calculateObjectSize({ id: subjectOf(edit), after: edit.after })
    const [first] = run
    if (first && (!isSameKind(first, edit) || bytes + size > commandBytesMax || run.length >= commandEditsMax)) {
      yield run
      ;[run, bytes] = [[], 0]
    }
    run.push(edit)
    bytes += size
  }
  if (run.length > 0) yield run
}

/** The command for a run. With `compare`, it touches only a document that is still `before`. */
export function commandFor({ name: { table } }: Collection, run: readonly Edit[], compare: boolean): Document {
  const target = (edit: Edit): Document => {
    const q = { _id: { $eq: subjectOf(edit) } }
    if (!compare) return { q }
    return { q: { ...q, $expr: { $eq: ['$$ROOT', { $literal: edit.before }] } }, collation: { locale: 'simple' } }
  }
  if (!run[0]?.before) return { insert: table, documents: run.map(({ after }) => after) }
  if (run[0].after) return { update: table, updates: run.map((edit) => ({ ...target(edit), u: edit.after })) }
  return { delete: table, deletes: run.map((edit) => ({ ...target(edit), limit: 1 })) }
}
