/** Undo at MongoDB: decides which collections and documents can be restored exactly, and restores them from images. */

import { BSON } from 'mongodb'
import { chunksOf, entry } from '../../../src/runtime/index.ts'
import type { Image } from '../../../src/source/index.ts'
import { type Doc, documentId, fingerprint, isDoc, nestedValues, valueAt, withValue } from '../bson/document.ts'
import { documentOf, imageOf, sameImages } from '../bson/image.ts'
import { collectBatches } from '../driver/client.ts'
import type { MongoServer } from '../driver/server.ts'
import type { Collection } from '../introspection/collection.ts'
import { type CollectionDefinition, indexesOf } from '../introspection/definition.ts'
import { type DocumentEdit, documentKey, editsBetween } from './edits.ts'
import { byIds, type DocumentStore, keyFilter, whyUnwritable } from './store.ts'

/** The options that the tests of undo cover, or that bear only on storage. */
const collectionOptions = new Set(
  [
    'validator validationLevel validationAction collation clusteredIndex expireAfterSeconds',
    'changeStreamPreAndPostImages recordPreImages storageEngine indexOptionDefaults flags',
  ].flatMap((names) => names.split(' ')),
)

const indexOptions = new Set(
  [
    'v key name ns unique sparse partialFilterExpression collation hidden expireAfterSeconds clustered',
    'background dropDups storageEngine wildcardProjection',
    'weights default_language language_override textIndexVersion',
    '2dsphereIndexVersion coarsestIndexedLevel finestIndexedLevel bits min max',
  ].flatMap((names) => names.split(' ')),
)

const unknownAmong = (options: Doc, known: ReadonlySet<string>): string | undefined =>
  [...options.keys()].find((name) => !known.has(name) && options.get(name) !== false)

/** Why no write to the collection can be undone, if so. */
export function whyUncapturable({ view, options }: CollectionDefinition, indexes: readonly Doc[]): string | undefined {
  if (view) return 'it is a view or a time series'
  if (options.get('capped')) return 'it is capped, so an insert may push older documents out'
  const option = unknownAmong(options, collectionOptions)
  if (option) return `it has the option ${option}`
  for (const index of indexes) {
    // Such as `prepareUnique`, which keeps the duplicates that exist and refuses to take one back.
    const option = unknownAmong(index, indexOptions)
    if (option) return `its index ${index.get('name')} has the option ${option}`
  }
  return undefined
}

/** An undo locks a document first, which adds a field. */
const documentBytesMax = 16 * 1024 * 1024 - 1024
/** A document that expires sooner than this may be deleted by the server before an undo reaches it. */
const expiryMarginMs = 60_000
const documentsPerCheck = 1000

/**
 * Why the edits could not be undone, if so. Other sessions must still see the documents as they were before: call it
 * before a standalone server's write, or before a transaction commits.
 */
export async function whyNotUndoable(
  server: MongoServer,
  collection: Collection,
  edits: readonly DocumentEdit[],
  signal: AbortSignal,
): Promise<string | undefined> {
  const stored = edits.flatMap(({ before }) => before ?? [])
  const [indexes, invalid] = await Promise.all([
    indexesOf(server, collection.id, signal),
    someInvalid(server, collection, stored, signal),
  ])
  if (invalid && !(await server.mayBypassValidation(collection.id))) {
    return 'a document breaks its validator, and restoring that takes the action bypassDocumentValidation'
  }
  for (const { before, after } of edits) {
    if (after && BSON.calculateObjectSize(after) > documentBytesMax) return 'a document is at the limit of 16 MiB'
    const index = before && after && indexes.find((spec) => makesExpire(spec, before, after))
    if (index) return `the write makes a document expire by the index ${index.get('name')}`
  }
  return stored.map(whyUnwritable).find(Boolean) ?? whyUncapturable(collection.definition, indexes)
}

/** Whether the validator would refuse one of these documents, as they are stored. */
async function someInvalid(
  { work }: MongoServer,
  collection: Collection,
  docs: readonly Doc[],
  signal: AbortSignal,
): Promise<boolean> {
  const { id, validator } = collection
  for (const part of validator ? chunksOf(docs, documentsPerCheck) : []) {
    const invalid = { $and: [keyFilter(collection, part), { $nor: [validator] }] }
    const stages = [{ $match: invalid }, { $limit: 1 }, { $count: 'found' }]
    if ((await collectBatches(work.aggregate({ collection: id, stages, collated: true }, { signal }))).length > 0)
      return true
  }
  return false
}

/** Whether the TTL index would soon delete the document because of the change. */
function makesExpire(index: Doc, before: Doc, after: Doc): boolean {
  const [seconds, key] = [index.get('expireAfterSeconds'), index.get('key')]
  if (seconds === undefined || !isDoc(key)) return false
  const path = ([...key.keys()][0] ?? '').split('.')
  const dueBefore = Date.now() + expiryMarginMs - Number(seconds) * 1000
  const isDue = (doc: Doc): boolean =>
    [valueAt(doc, path)].flat(path.length).some((value) => value instanceof Date && value.getTime() < dueBefore)
  // A partial index may take in an old document when a field that its filter names changes.
  const filtered = [...nestedValues(index.get('partialFilterExpression'), '')].flatMap(([field]) => field.split('.'))
  const entersIndex = filtered.some((name) => fingerprint(before.get(name)) !== fingerprint(after.get(name)))
  return isDue(after) && (entersIndex || !isDue(before))
}

/** What an undo does in a branch: it looks documents up by their images, and puts other images in their place. */
export class DocumentRestorer {
  readonly #mayBypass = new Map<string, Promise<boolean>>()

  constructor(
    readonly server: MongoServer,
    readonly store: DocumentStore,
  ) {}

  async image(collection: Collection, identity: Image): Promise<Image | null> {
    const doc = await this.#find(collection, documentOf(identity))
    return doc && imageOf(doc)
  }

  async swap(collection: Collection, expected: Image | null, next: Image | null): Promise<boolean> {
    const [before, after] = [expected && documentOf(expected), next && documentOf(next)]
    const subject = before ?? after
    if (!subject) return true
    const found = await this.#find(collection, subject)
    if (found && expected ? !sameImages(imageOf(found), expected) : found !== expected) return false
    if ([found, after].some((doc) => doc && whyUnwritable(doc))) return false
    // What is restored may be older than the collection's validator.
    const bypass = after !== null && (await this.#mayBypassValidation(collection))
    for (const edit of editsBetween(collection, found, after)) {
      if (!(await this.store.restore(collection, edit, bypass))) return false
    }
    return true
  }

  /** The document that has the key of `wanted`. An identity from before the collection was sharded has only `_id`. */
  async #find(collection: Collection, wanted: Doc): Promise<Doc | null> {
    // A validator may accept a document that an undo must reach, and refuse the field that would lock it.
    const unlocked = collection.validated && !(await this.#mayBypassValidation(collection))
    const hasShardKey = collection.shardKey.some((path) => valueAt(wanted, path.split('.')) !== undefined)
    // The server has compared `_id`, by the collection's collation.
    const isWanted = (doc: Doc): boolean =>
      documentKey(collection, withValue(doc, ['_id'], documentId(wanted))) === documentKey(collection, wanted)
    const passes = hasShardKey ? isWanted : () => true
    const found = await this.store.find(
      collection,
      { pipeline: byIds(collection, [documentId(wanted)]), passes, unlocked },
      true,
    )
    return found.find(isWanted) ?? found[0] ?? null
  }

  #mayBypassValidation({ id }: Collection): Promise<boolean> {
    return entry(this.#mayBypass, id, () => this.server.mayBypassValidation(id))
  }
}
