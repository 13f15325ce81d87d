/**
 * The BSON types in a collection's newest documents. Unlike a random sample, they are the same until the data
 * changes, so they show when the owner's applications have begun to store a field in another type.
 */
import { entry } from '../../../src/runtime/index.ts'
import { type Doc, kindOf, nestedValues, parseDocument } from '../bson/document.ts'
import { collectBatches } from '../driver/client.ts'
import type { MongoServer } from '../driver/server.ts'

const recentRows = 16
/** Larger documents are left out, to keep the question cheap. */
const documentBytesMax = 256 * 1024

/** By path, also inside arrays: the BSON types other than null and array, in the order in which they were seen. */
export type BsonKinds = ReadonlyMap<string, ReadonlySet<string>>

export function kindsIn(values: readonly unknown[], path = ''): BsonKinds {
  const kinds = new Map<string, Set<string>>()
  for (const [nodePath, node] of values.flatMap((value) => [...nestedValues(value, path)])) {
    const kind = kindOf(node)
    if (kind !== 'null' && kind !== 'array') entry(kinds, nodePath, () => new Set()).add(kind)
  }
  return kinds
}

/** The one type that was seen at the path, if there was just one. */
export function soleKind(kinds: BsonKinds, path: string): string | undefined {
  const [kind, other] = kinds.get(path) ?? []
  return other === undefined ? kind : undefined
}

/** With `fields`, the documents have only those of their top-level fields, and `_id`. */
export async function recentDocuments(
  { work }: MongoServer,
  collection: string,
  fields?: readonly string[],
  signal?: AbortSignal,
): Promise<Doc[]> {
  const stages = [
    { $sort: { _id: -1 } },
    { $limit: recentRows },
    ...(fields ? [{ $project: new Map(['_id', ...fields].map((name) => [name, 1])) }] : []),
    { $match: { $expr: { $lte: [{ $bsonSize: '$$ROOT' }, documentBytesMax] } } },
  ]
  const found = await collectBatches(
    work.aggregate<Uint8Array>({ collection, stages, collated: true }, { raw: true, signal }),
  )
  return found.map((bytes) => parseDocument(bytes))
}
