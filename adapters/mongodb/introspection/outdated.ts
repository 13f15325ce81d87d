/** Tells whether descriptions of collections are still true. */

import { chunksOf } from '../../../src/runtime/collections.ts'
import { StaleDescription } from '../../../src/source/table.ts'
import { fingerprint } from '../bson/document.ts'
import type { MongoServer } from '../driver/server.ts'
import type { Collection } from './collection.ts'
import { type CollectionDefinition, definitionsOf, indexesOf } from './definition.ts'
import { kindsIn, recentDocuments, soleKind } from './recent.ts'

/** So many collections are asked at once, which leaves most of the pool to requests. */
const concurrentChecks = 4

/** Takes one command for all collections, and two small ones for each. */
export async function outdatedAmong(server: MongoServer, collections: readonly Collection[]): Promise<Collection[]> {
  const names = collections.map(({ id }) => id)
  const definitions = await definitionsOf(server, names)
  const isOutdated = async (collection: Collection): Promise<boolean> =>
    isRedefined(collection, definitions) ||
    (!collection.view && ((await indexesChanged(server, collection)) || (await typesChanged(server, collection))))
  const answers: boolean[] = []
  for (const part of chunksOf(collections, concurrentChecks)) answers.push(...(await Promise.all(part.map(isOutdated))))
  return collections.filter((_, at) => answers[at])
}

/**
 * Throws `StaleDescription` if a write must not rely on the description. That leaves out the indexes and the usual
 * types, because a write asks for those anew where they matter.
 */
export async function assertCurrent(server: MongoServer, collection: Collection, signal: AbortSignal): Promise<void> {
  const definitions = await definitionsOf(server, [collection.id], signal)
  if (isRedefined(collection, definitions)) throw new StaleDescription(server.options.name, collection.name)
}

const isRedefined = ({ id, definition }: Collection, definitions: ReadonlyMap<string, CollectionDefinition>): boolean =>
  definitions.get(id)?.fingerprint !== definition.fingerprint

async function indexesChanged(server: MongoServer, { id, indexesFingerprint }: Collection): Promise<boolean> {
  return fingerprint(await indexesOf(server, id)) !== indexesFingerprint
}

/**
 * Whether the newest documents agree on a type for a column that was not its usual one, or all have a top-level
 * field that the sample lacked. Other new paths do not count, because keys that are data would always be new.
 */
async function typesChanged(server: MongoServer, { id, columns, shapes, recentKinds }: Collection): Promise<boolean> {
  const docs = await recentDocuments(server, id)
  const kinds = kindsIn(docs)
  const shared = [...(docs[0]?.keys() ?? [])].filter((name) => docs.every((doc) => doc.has(name)))
  if (shared.some((name) => !shapes.has(name) && kinds.has(name) && !recentKinds.has(name))) return true
  return columns.some(({ name }) => {
    const kind = soleKind(kinds, name)
    return kind !== undefined && kind !== shapes.get(name)?.kinds[0] && kind !== soleKind(recentKinds, name)
  })
}
