/**
 * Runs joins as `$lookup`. The server's equality is Entente's only between regular values (see `comparisons.ts`), so
 * the pipeline marks each row whose match may be wrong, and the adapter joins those rows itself.
 */
import { type Document, MinKey } from 'mongodb'
import { groupBy, must } from '../../../src/runtime/index.ts'
import type { Column, Join, LocalFilter, LocalLeaf, Select } from '../../../src/source/index.ts'
import {
  among,
  and,
  BadValue,
  conjunctsOf,
  type Params,
  type Row,
  type TypeName,
  type Value,
} from '../../../src/values/index.ts'
import { collectBatches } from '../driver/client.ts'
import { collectionOf, isPlainPath, leadsIndex, reference } from '../introspection/collection.ts'
import { comparisonOf, irregular, nullMatch, numberLookalikes, textLookalikes } from './comparisons.ts'
import { allMatches, grade, isEverything, narrow } from './filter.ts'
import { ColumnLayout, columnsOf } from './layout.ts'
import { matchStages, type PipelineRunner, type PipelineScan, scanRows, showing } from './scan.ts'

interface KeyType {
  /** The expression for the regular values that equal a regular one. */
  spellings(value: unknown): unknown[]
  /** Matches the stored values that may equal a key without being one of its spellings. */
  readonly lookalikes: Document
}

const whole: KeyType = { spellings: (value) => [value], lookalikes: numberLookalikes }

const keyTypes: Partial<Record<TypeName, KeyType>> = {
  int: whole,
  bigint: whole,
  string: {
    spellings: (input) => [{ $toString: input }, { $convert: { input, to: 'objectId', onError: input } }],
    lookalikes: { $type: textLookalikes },
  },
}

/**
 * The server looks partners up one row at a time. That saves a round trip, but for many rows it is slower
 * than one list of keys, and it keeps a grouping from being done before the join. So it is offered only
 * for a small collection or an indexed lookup, and only where each row has one partner at most.
 */
export function canJoin({ from, where, joins = [], lock }: Select): boolean {
  const isPinned = (filter: LocalFilter): boolean =>
    filter.kind === 'compare' && filter.op === 'eq' && filter.ref.table === from && leadsIndex(filter.ref)
  const plain = [from, ...joins.map(({ table }) => table)].every((table) => {
    const { collated, view, outsideTransactions, modern } = collectionOf(table)
    return table.unnest === undefined && !collated && !view && !outsideTransactions && modern
  })
  return !lock && plain && (collectionOf(from).small || conjunctsOf(where).some(isPinned)) && joins.every(isToOne)
}

function isToOne({ table, on: [pair, ...others], where }: Join): boolean {
  if (!pair || others.length > 0 || grade(where) !== 'exact') return false
  const [outer, inner] = pair
  return (
    inner.type in keyTypes &&
    isPlainPath(outer.name) &&
    isPlainPath(inner.name) &&
    outer.table !== table &&
    [inner, ...columnsOf(where)].every((column) => column.table === table) &&
    table.info.indexes.some(({ unique, columns }) => unique && columns.length === 1 && columns[0] === inner.name)
  )
}

const unsureField = '_entente_unsure'
const unsure = `$${unsureField}`
const partnerField = (index: number): string => `_entente_partner${index}`

export function scanJoined(
  { from, joins = [] }: Select,
  layout: ColumnLayout,
  where: LocalFilter,
  params: Params,
): PipelineScan {
  const isOwn = (filter: LocalFilter): boolean => columnsOf(filter).every(({ table }) => table === from)
  const own = scanRows(from, and(conjunctsOf(where).filter(isOwn)), params)
  const pathOf = (column: Column): string =>
    column.table === from
      ? column.name
      : `${partnerField(joins.findIndex(({ table }) => table === column.table))}.c${layout.indexOf(column)}`
  const rest = narrow(and(conjunctsOf(where).filter((filter) => !isOwn(filter))), { params, collated: false, pathOf })
  const found = joins.flatMap(({ kind }, index) =>
    kind === 'inner' ? [{ [partnerField(index)]: { $exists: true } }] : [],
  )
  const match = allMatches([...found, rest.match])
  const stages = [
    ...own.stages,
    { $set: { [unsureField]: false } },
    ...joins.flatMap((join, index) => lookupStages(join, partnerField(index), layout, pathOf, params)),
    ...(isEverything(match) ? [] : matchStages({ $or: [{ [unsureField]: true }, match] })),
  ]
  return { ...own, stages, pathOf, unsure, recheckIf: [unsure, ...own.recheckIf, ...rest.recheckIf] }
}

function lookupStages(
  join: Join,
  field: string,
  layout: ColumnLayout,
  pathOf: PipelineScan['pathOf'],
  params: Params,
): Document[] {
  const [outer, inner] = must(join.on[0])
  const { spellings, lookalikes } = must(keyTypes[inner.type])
  const { key } = must(comparisonOf(inner))
  const [outerKey, innerKey] = [reference(pathOf(outer)), reference(inner.name)]
  const scan = scanRows(join.table, join.where, params)
  const columns = layout.columns.flatMap((column, index) =>
    column.table === join.table ? [[`c${index}`, reference(column.name)]] : [],
  )
  const doubtful = { $or: [irregular(inner, innerKey), ...scan.recheckIf] }
  const shown = { _id: 0, ...Object.fromEntries(columns), key: { $cond: [doubtful, null, key(innerKey)] } }
  const from = scan.collection
  const keyless = { $or: [nullMatch(outerKey), irregular(outer, outerKey)] }
  const keysFound = `$${field}.key`
  const reasons = [
    unsure,
    irregular(outer, outerKey),
    { $ne: ['$_entente_strays', []] },
    { $not: [{ $in: [keysFound, [[], [{ $cond: [keyless, new MinKey(), key(outerKey)] }]]] }] },
  ]
  return [
    // A null would be paired with every null.
    { $set: { [field]: { $cond: [keyless, [new MinKey()], spellings(outerKey)] } } },
    {
      $lookup: {
        from,
        localField: field,
        foreignField: inner.name,
        pipeline: [...scan.stages, { $project: shown }],
        as: field,
      },
    },
    // It depends on no row, so the server runs it once.
    {
      $lookup: {
        from,
        pipeline: [{ $match: { [inner.name]: lookalikes } }, { $limit: 1 }, { $project: { _id: 1 } }],
        as: '_entente_strays',
      },
    },
    { $set: { [unsureField]: { $or: reasons }, [field]: { $first: `$${field}` } } },
  ]
}

/** Joins the marked rows in this process. Only their cells from the select's first table are used. */
export async function joinLocally(
  select: Select,
  layout: ColumnLayout,
  start: Row[],
  fetch: PipelineRunner,
  params: Params,
): Promise<Row[]> {
  let rows = start.map((row) =>
    layout.columns.map(({ table }, index) => (table === select.from ? (row[index] ?? null) : null)),
  )
  for (const { kind, table, on, where } of select.joins ?? []) {
    const [outer, inner] = must(on[0])
    const keyOf = (row: Row): Value => {
      const cell = row[layout.indexOf(outer)] ?? null
      return cell instanceof BadValue ? null : cell
    }
    const wanted = and<LocalLeaf>([
      among(
        inner,
        [...new Set(rows.map(keyOf))].filter((key) => key !== null),
      ),
      where,
    ])
    const theirs = new ColumnLayout(layout.columns.filter((column) => column.table === table))
    const passes = theirs.test(wanted, params)
    const documents = await collectBatches(fetch(showing(scanRows(table, wanted, params), theirs.columns)))
    const found = documents.map(({ r }) => theirs.decode(r)).filter(passes)
    const partners = groupBy(found, (row) => row[theirs.indexOf(inner)])
    const places = layout.columns.map((column) => theirs.indexOf(column))
    const pair = (row: Row, partner: Row): Row =>
      places.map((place, index) => (place < 0 ? row[index] : partner[place]) ?? null)
    rows = rows.flatMap(
      (row) => partners.get(keyOf(row))?.map((partner) => pair(row, partner)) ?? (kind === 'left' ? [row] : []),
    )
  }
  return rows
}
