import { entry } from '../../../src/runtime/collections.ts'
import type { Image } from '../../../src/source/write.ts'
import { type Doc, documentId, valueAt, withValue } from '../bson/document.ts'
import { documentOf, imageOf, sameImages } from '../bson/image.ts'
import type { MongoServer } from '../driver/server.ts'
import type { Collection } from '../introspection/collection.ts'
import { documentKey, editsBetween } from './edits.ts'
import { byIds, type DocumentStore, whyUnwritable } from './store.ts'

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
