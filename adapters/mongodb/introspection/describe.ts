/** Describes collections and measures their statistics from samples, and tells whether a description is still true. */
import type { Document } from 'mongodb'
import { chunksOf, unknownName } from '../../../src/runtime/index.ts'
import {
  type ColumnStatistics,
  type Index,
  StaleDescription,
  type TableName,
  type TableStatistics,
} from '../../../src/source/index.ts'
import { isNumeric, isTemporal } from '../../../src/values/index.ts'
import { decode } from '../bson/decode.ts'
import { type Doc, fingerprint, isDoc, parseDocument, valueAt } from '../bson/document.ts'
import { collectBatches } from '../driver/client.ts'
import type { MongoServer } from '../driver/server.ts'
import { nullMatch } from '../query/comparisons.ts'
import { whyUncapturable } from '../write/undo.ts'
import { type Collection, isPlainPath } from './collection.ts'
import { type CollectionDefinition, definitionsOf, indexesOf } from './definition.ts'
import { kindsIn, recentDocuments, soleKind } from './recent.ts'
import { inferColumns } from './sample.ts'

const sampleRows = 1000
/** The oldest and the newest documents show best how a schema has changed, so these many of each are added. */
const edgeRows = 200
const measuredColumnsMax = 100
const modernWireVersion = 15

export async function listTables({ work }: MongoServer): Promise<TableName[]> {
  const found = await collectBatches(work.cursor({ listCollections: 1, nameOnly: true, authorizedCollections: true }))
  const names = found.map(({ name }): string => name).filter((name) => !/^(?:system\.|entente_)/.test(name))
  return names.sort().map((table) => ({ table }))
}

export async function describe(server: MongoServer, name: TableName): Promise<Collection> {
  const { table, schema } = name
  if (schema !== undefined)
    throw server.error('BAD_CONFIG', `${table}: MongoDB has no schemas; the URL names the database`)
  const [definitions, { replicated, wireVersion }] = await Promise.all([
    definitionsOf(server, [table]),
    server.topology(),
  ])
  const definition = definitions.get(table)
  if (!definition) {
    const known = (await listTables(server)).map((other) => other.table)
    throw server.error('BAD_CONFIG', unknownName('collection', table, known))
  }
  const { view, options } = definition
  const rows = view ? sampleRows : await countOf(server, table)
  const [sample, indexSpecs, recent] = await Promise.all([
    sampleOf(server, table, rows),
    view ? [] : indexesOf(server, table),
    view ? [] : recentDocuments(server, table),
  ])
  const { columns, shapes } = inferColumns(sample, view)
  const shardKey = definition.shardKey === 'unknown' ? [] : definition.shardKey
  const id = columns.map((column) => column.name).filter((path) => /^_id(?:\.|$)/.test(path))
  const uncapturableBecause = whyUncapturable(definition, indexSpecs)
  const validator = options.get('validator')
  const enforced = options.get('validationLevel') !== 'off' && options.get('validationAction') !== 'warn'
  return {
    name,
    id: table,
    namespace: server.work.database,
    view,
    sampled: true,
    columns,
    primaryKey: view ? [] : [...id, ...shardKey],
    keysUnenforced: definition.shardKey === 'unknown',
    indexes: indexSpecs.flatMap((spec) => usableIndex(spec, definition) ?? []),
    foreignKeys: [],
    transactional: replicated,
    capturable: uncapturableBecause === undefined,
    uncapturableBecause,
    reaches: [],
    definition,
    indexesFingerprint: fingerprint(indexSpecs),
    shardKey,
    recentKinds: kindsIn(recent),
    shapes,
    collated: (valueAt(options, ['collation', 'locale']) ?? 'simple') !== 'simple',
    validated: validator !== undefined,
    validator: enforced && isDoc(validator) ? validator : undefined,
    outsideTransactions: replicated && options.get('capped') === true,
    modern: wireVersion >= modernWireVersion,
    small: !view && rows <= sampleRows,
    rows,
  }
}

/** The number of documents, from the collection's metadata. */
const countOf = async ({ work }: MongoServer, table: string): Promise<number> =>
  Number((await work.command({ count: table })).n)

/** The index, if it is an ordinary one over all documents. */
function usableIndex(spec: Doc, { shardKey }: CollectionDefinition): Index | undefined {
  const key = spec.get('key')
  if (!isDoc(key) || spec.get('hidden') || spec.has('partialFilterExpression')) return undefined
  if ([...key.values()].some((direction) => typeof direction === 'string')) return undefined
  const columns = [...key.keys()]
  const isId = spec.get('name') === '_id_' || spec.has('clustered')
  return {
    columns,
    unique: isId ? shardKey !== 'unknown' && shardKey.length === 0 : decode('boolean', spec.get('unique')) === true,
  }
}

async function sampleOf({ work }: MongoServer, collection: string, rows: number): Promise<Doc[]> {
  const edge = (direction: number): Document[] => [{ $sort: { _id: direction } }, { $limit: edgeRows }]
  const parts =
    rows <= sampleRows ? [[{ $limit: sampleRows }]] : [edge(1), edge(-1), [{ $sample: { size: sampleRows } }]]
  const batches = parts.map(async (stages) => {
    // One batch has 16 MiB at most, which bounds a sample of large documents.
    for await (const batch of work.aggregate<Uint8Array>({ collection, stages, collated: true }, { raw: true }))
      return batch
    return []
  })
  return (await Promise.all(batches)).flat().map((bytes) => parseDocument(bytes))
}

/** The server measures its own sample, so that only the figures travel. */
export async function statistics(server: MongoServer, table: Collection): Promise<TableStatistics> {
  const collection = table.name.table
  const measured = table.columns.filter(({ name }) => isPlainPath(name)).slice(0, measuredColumnsMax)
  const group: Document = { _id: null, rows: { $sum: 1 } }
  const sizes: Document = {}
  for (const [index, { name, type }] of measured.entries()) {
    const value = `$${name}`
    const bytes = { $bsonSize: { v: value } }
    group[`nulls${index}`] = { $avg: { $cond: [nullMatch(value), 1, 0] } }
    group[`bytes${index}`] = { $avg: bytes }
    group[`distinct${index}`] = { $addToSet: { $cond: [{ $lt: [bytes, 256] }, value, { $rand: {} }] } }
    sizes[`distinct${index}`] = { $size: `$distinct${index}` }
    if (isNumeric(type) || isTemporal(type))
      Object.assign(group, { [`min${index}`]: { $min: value }, [`max${index}`]: { $max: value } })
  }
  if (!table.view) table.rows = await countOf(server, collection)
  const draw = table.rows <= sampleRows ? { $limit: sampleRows } : { $sample: { size: sampleRows } }
  const stages = [draw, { $group: group }, { $set: { ...sizes, _id: null } }]
  const [figures] = await collectBatches(server.work.aggregate({ collection, stages, collated: true }))
  if (!figures) return { rows: 0, columns: new Map() }
  const rows = table.view ? figures.rows : Math.max(table.rows, figures.rows)
  const columns = measured.map(({ name, type }, index): [string, ColumnStatistics] => {
    const [low, high] = [decode(type, figures[`min${index}`]), decode(type, figures[`max${index}`])]
    return [
      name,
      {
        distinct: estimateDistinct(figures[`distinct${index}`], figures.rows, rows),
        nullFraction: figures[`nulls${index}`],
        averageBytes: Math.max(1, figures[`bytes${index}`] - wrapperBytes),
        range: isBound(low) && isBound(high) ? [low, high] : undefined,
      },
    ]
  })
  return { rows, columns: new Map(columns) }
}

/** The size of `{ v: null }`. */
const wrapperBytes = 8

const isBound = (cell: unknown): cell is string | number => typeof cell === 'string' || typeof cell === 'number'

/**
 * Estimates the collection's distinct values from the number `seen` in a sample, assuming that all are equally common.
 */
function estimateDistinct(seen: number, sampled: number, rows: number): number {
  const expected = (values: number): number => values * (1 - (1 - sampled / rows) ** (rows / values))
  let [low, high] = [Math.max(seen, 1), rows]
  while (high - low > 0.5) {
    const middle = (low + high) / 2
    if (expected(middle) < seen - 0.01) low = middle
    else high = middle
  }
  return Math.round(low)
}

/** How many collections are checked at once. This leaves most of the pool to requests. */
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
  return collections.filter((_, index) => answers[index])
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
