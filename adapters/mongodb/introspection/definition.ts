/**
 * What the server's catalog says of a collection. A description keeps it, and is outdated once it differs. These
 * commands are not allowed in a transaction, so they run outside the branch's session.
 */
import type { Document } from 'mongodb'
import { type Doc, fingerprint, isDoc, parseDocument, valueAt } from '../bson/document.ts'
import { collectBatches } from '../driver/client.ts'
import { serverCodeOf, unauthorized } from '../driver/errors.ts'
import type { MongoServer } from '../driver/server.ts'

const namespaceNotFound = 26
const commandNotSupportedOnView = 166

export interface CollectionDefinition {
  /** It is a view or a time series. */
  readonly view: boolean
  readonly options: Doc
  /** The paths of the shard key, apart from `_id`. `unknown` if it is sharded, and this user may not learn how. */
  readonly shardKey: readonly string[] | 'unknown'
  /** Differs if any of the above does, or if another collection has taken the name. */
  readonly fingerprint: string
}

/** By name, those of the collections that exist. */
export async function definitionsOf(
  server: MongoServer,
  names: readonly string[],
  signal?: AbortSignal,
): Promise<Map<string, CollectionDefinition>> {
  const command = { listCollections: 1, filter: { name: names.length === 1 ? names[0] : { $in: names } } }
  const listed = await collectBatches(server.work.cursor<Uint8Array>(command, { raw: true, signal }))
  const definitions = listed.map(async (bytes): Promise<[string, CollectionDefinition]> => {
    const found = parseDocument(bytes)
    const [name, type, options] = [String(found.get('name')), found.get('type'), found.get('options')]
    const view = type !== 'collection'
    const shardKey = view ? [] : await shardKeyOf(server, name, signal)
    const parts = [type, valueAt(found, ['info', 'uuid']), options, shardKey]
    return [name, { view, options: isDoc(options) ? options : new Map(), shardKey, fingerprint: fingerprint(parts) }]
  })
  return new Map(await Promise.all(definitions))
}

/** In the order of their names. None if the collection has just been dropped, or replaced by a view. */
export async function indexesOf({ work }: MongoServer, name: string, signal?: AbortSignal): Promise<Doc[]> {
  try {
    const listed = await collectBatches(work.cursor<Uint8Array>({ listIndexes: name }, { raw: true, signal }))
    const indexes = listed.map((bytes) => parseDocument(bytes))
    return indexes.sort((a, b) => (String(a.get('name')) < String(b.get('name')) ? -1 : 1))
  } catch (error) {
    if (isGone(error)) return []
    throw error
  }
}

const isGone = (error: unknown): boolean =>
  serverCodeOf(error) === namespaceNotFound || serverCodeOf(error) === commandNotSupportedOnView

/**
 * The role `readWrite` may not read `config.collections`. But `$merge` matches documents by the shard key and `_id`
 * unless it is told otherwise, and explaining it shows those fields without writing anything.
 */
async function shardKeyOf(
  server: MongoServer,
  name: string,
  signal?: AbortSignal,
): Promise<CollectionDefinition['shardKey']> {
  if (!(await server.topology()).sharded) return []
  const explain = (command: Document): Promise<Document> =>
    server.work.command({ explain: command, verbosity: 'queryPlanner' }, { signal })
  if (!server.options.readOnly) {
    const pipeline = [{ $match: { _id: { $in: [] } } }, { $merge: { into: name } }]
    const plan = await explain({ aggregate: name, pipeline, cursor: {} }).catch((error: unknown) => {
      if (serverCodeOf(error) !== unauthorized && !isGone(error)) throw error
    })
    const on = search(plan, (node) => node.$merge?.on)
    if (on) return [on].flat().flatMap((path) => (/^_id(?:\.|$)/.test(String(path)) ? [] : String(path)))
  }
  const plan = await explain({ find: name })
  return search(plan, (node) => node.stage === 'SHARDING_FILTER') ? 'unknown' : []
}

/** The first truthy answer for any node of a plan. */
function search(node: unknown, pick: (node: Document) => unknown): unknown {
  if (typeof node !== 'object' || node === null) return undefined
  return Object.values(node).reduce((found, inner) => found || search(inner, pick), pick(node))
}
