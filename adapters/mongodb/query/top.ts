/** Selects with a limit: the first rows of all, or of each parent. */
import type { Document } from 'mongodb'
import type { Column, LocalFilter } from '../../../src/source/index.ts'
import { and, BadValue, conjunctsOf, equals, literal, or, type Row } from '../../../src/values/index.ts'
import { collectionOf, leadsIndex } from '../introspection/collection.ts'
import { type RowRange, rankEach, rowComparator, TopRows } from './post-processing.ts'
import { flagIrregular, type SelectRun, sortKeys } from './run.ts'
import { extend, isLookup, lookedUp, type PipelineScan } from './scan.ts'

/** Below this, sorting the collection costs less than a second round trip. */
const smallCollectionRows = 500
/** `$topN` builds one document for each parent, and a document has 16 MiB at most. */
const rowsPerParentMax = 1000

const windowOf = (run: SelectRun): RowRange =>
  run.window(rowComparator(run.select.order ?? [], (by) => run.layout.indexOf(by as Column)))

const orderColumns = ({ select }: SelectRun): Column[] => (select.order ?? []).map(({ by }) => by as Column)

/** Flags the documents with irregular sort keys as `odd`, and sorts them before all others. */
function sortStages(run: SelectRun, scan: PipelineScan): Document[] {
  if (!run.select.order?.length) return [{ $project: { _id: 0, r: run.values(scan) } }]
  const { stage, keyOf } = flagIrregular(scan, orderColumns(run), scan.unsure ? [scan.unsure] : [], {
    r: run.values(scan),
  })
  const { fields, sort } = sortKeys(run.select.order, ({ by }) => keyOf(by as Column))
  return [stage, { $set: fields }, { $sort: { odd: -1, ...sort } }]
}

/**
 * Irregular rows are sorted first. So once `end` regular rows have passed the filter, no later row can be in the
 * result. The first attempt asks for no more than `end` rows, which is enough unless the data is irregular.
 */
export async function firstRows(run: SelectRun): Promise<Row[]> {
  const window = windowOf(run)
  if (window.end === window.start) return []
  const scan = run.scan(and([run.select.where, ...(await keyBound(run, window))]))
  if (orderColumns(run).length === 0 && scan.unsure) return anyRows(run, scan, window)
  const rankLocally = (): Promise<Row[]> => rankEach(run.rows(scan), () => [], window)
  if (orderColumns(run).length > 0 && scan.collated) return rankLocally()

  async function attempt(limit: Document[]): Promise<{ rows: Row[]; complete: boolean }> {
    const ranking = new TopRows(window)
    const tidy = { $project: { r: 1, odd: { $cond: ['$odd', true, '$$REMOVE'] } } }
    let [fetched, regular] = [0, 0]
    for await (const documents of run.fetch(extend(scan, ...sortStages(run, scan), ...limit, tidy))) {
      if (scan.unsure && documents[0]?.odd) return { rows: await rankLocally(), complete: true }
      fetched += documents.length
      for (const { r, odd } of documents) {
        const row = run.layout.decode(r)
        if (!run.passes(row)) continue
        ranking.add(row)
        if (!odd) regular++
      }
      if (regular >= window.end && limit.length === 0) break
    }
    return { rows: ranking.rows, complete: regular >= window.end || fetched < window.end }
  }

  const first = await attempt([{ $limit: window.end }])
  return first.complete ? first.rows : (await attempt([])).rows
}

async function anyRows(run: SelectRun, scan: PipelineScan, { start, end }: RowRange): Promise<Row[]> {
  const found: Row[] = []
  for await (const rows of run.rows(scan)) if (found.push(...rows) >= end) break
  return found.slice(start, end)
}

/**
 * A sort on computed keys is slow, and no index serves it. But any `end` matching rows bound the first key
 * of the window. A plain sort finds such rows, and a plain range those within the bound, both by index if
 * there is one. Without one, that is not worth a second scan where an equality leaves few rows to sort.
 */
async function keyBound(run: SelectRun, { end, compare }: RowRange): Promise<LocalFilter[]> {
  const { from, order: [key] = [], where, joins } = run.select
  const [column] = orderColumns(run)
  const { rows, collated } = collectionOf(from)
  if (!key || !column || from.unnest !== undefined || joins?.length) return []
  if (rows < Math.max(smallCollectionRows, 2 * end) || collated || lookedUp(where).length > 0) return []
  if (!leadsIndex(column) && conjunctsOf(where).some(isLookup)) return []
  const scan = run.scan(where)
  const sorted = [{ $match: { [column.name]: { $ne: null } } }, { $sort: { [column.name]: key.descending ? -1 : 1 } }]
  const found: Row[] = []
  for await (const batch of run.rows({ ...scan, ...extend(scan, ...sorted, { $limit: end }) })) found.push(...batch)
  const cells = found.sort(compare).map((row) => row[run.layout.indexOf(column)] ?? null)
  const last = cells[end - 1]
  if (last === undefined || last instanceof BadValue || cells[0] instanceof BadValue) return []
  const within: LocalFilter = {
    kind: 'compare',
    ref: column,
    op: key.descending ? 'gte' : 'lte',
    operand: literal(last),
  }
  return [key.nullsFirst ? or([within, equals(column, null)]) : within]
}

function perParentStages(run: SelectRun, scan: PipelineScan, end: number): Document[] {
  const { per = [], order = [] } = run.select
  const { stage, keyOf } = flagIrregular(scan, [...per, ...orderColumns(run)], scan.recheckIf, { r: run.values(scan) })
  const { fields, sort } = sortKeys(order, ({ by }) => keyOf(by as Column))
  const rows = { $topN: { n: end, sortBy: { odd: -1, ...sort }, output: '$r' } }
  return [
    stage,
    { $set: { ...fields, parent: per.map(keyOf) } },
    { $group: { _id: '$parent', rows, odd: { $max: '$odd' } } },
    { $unset: '_id' },
  ]
}

export async function firstRowsPerParent(run: SelectRun): Promise<Row[]> {
  const window = windowOf(run)
  if (window.end === window.start) return []
  const scan = run.scan(run.select.where)
  const ranks = collectionOf(run.select.from).modern && window.end <= rowsPerParentMax && !scan.recheckIf.includes(true)
  const ranked = ranks ? await rankAtServer(run, scan, window) : undefined
  return ranked ?? rankEach(run.rows(scan), run.layout.picker(run.select.per ?? []), window)
}

async function rankAtServer(run: SelectRun, scan: PipelineScan, { start, end }: RowRange): Promise<Row[] | undefined> {
  const ranked: Row[] = []
  for await (const parents of run.fetch(extend(scan, ...perParentStages(run, scan, end)))) {
    for (const { rows, odd } of parents) {
      if (odd) return undefined
      for (const values of rows.slice(start)) ranked.push(run.layout.decode(values))
    }
  }
  return ranked
}
