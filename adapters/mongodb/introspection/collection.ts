import type { Column, TableInfo, TableRef } from '../../../src/source/index.ts'
import type { Doc } from '../bson/document.ts'
import type { CollectionDefinition } from './definition.ts'
import type { BsonKinds } from './recent.ts'

/** What the sample held at one path. */
export interface PathShape {
  /** The BSON types but null, commonest first. */
  readonly kinds: readonly string[]
  readonly holdsNull: boolean
  /** Some documents lack the field, and none has null there. */
  readonly omitsNull: boolean
}

export interface Collection extends TableInfo {
  readonly definition: CollectionDefinition
  readonly indexesFingerprint: string
  /** The paths that tell documents apart together with `_id`, which is unique only within a shard. */
  readonly shardKey: readonly string[]
  /** What the newest documents held. */
  readonly recentKinds: BsonKinds
  /** By path, also inside arrays. */
  readonly shapes: ReadonlyMap<string, PathShape>
  /** It has a default collation, which its indexes on text share. */
  readonly collated: boolean
  readonly validated: boolean
  /** Given if the server refuses the documents that do not match it. */
  readonly validator: Doc | undefined
  /** It is capped and on a replica set, where transactions and snapshots are closed to it. It is only read. */
  readonly outsideTransactions: boolean
  /** The server is MongoDB 5.2 or later, which has `$topN` and all that joins need. */
  readonly modern: boolean
  /** The sample was the whole collection. */
  readonly small: boolean
  /** The latest estimate of the number of documents, which `statistics` updates. */
  rows: number
}

export const collectionOf = (table: TableRef): Collection => table.info as Collection

export const placeInCollection = ({ table, name }: Column): string => `${table.info.name.table}.${name}`

export const leadsIndex = ({ table, name }: Column): boolean =>
  table.info.indexes.some((index) => index.columns[0] === name)

/** Whether the column belongs to the element of an unnested array, rather than to its document. */
export function inElement({ table: { unnest }, name }: Column): boolean {
  return unnest !== undefined && (name === unnest || name.startsWith(`${unnest}.`))
}

/** Whether the path can be written in a filter or after a `$`. Any other is reached by `$getField`. */
export const isPlainPath = (path: string): boolean => path.split('.').every((name) => /^[^$]/.test(name))

/** The pipeline expression for a path. */
export function reference(path: string): unknown {
  if (isPlainPath(path)) return `$${path}`
  return path
    .split('.')
    .reduce<unknown>((input, name) => ({ $getField: { field: { $literal: name }, input } }), '$$ROOT')
}
