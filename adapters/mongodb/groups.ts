/** Selects with groups. The server makes them, unless it meets a value that it cannot be trusted with. */
import type { Document } from 'mongodb'
import { type Column, isAggregate, type Output, outputType } from '../../src/source/select.ts'
import type { Row } from '../../src/values/types.ts'
import { reference } from './collection.ts'
import { decode } from './decode.ts'
import { type Batches, groupRows, rowComparator, type Window } from './finish.ts'
import { isNull } from './forms.ts'
import { flagOdd, type Run, sortKeys } from './run.ts'
import { extend, type Scan } from './scan.ts'

/** A Decimal128 with fewer digits than this has not been rounded. */
const decimalDigits = 34

/** The select's outputs, and after them what it is ordered by. */
const outputsOf = ({ select }: Run): Output[] => [...select.output, ...(select.order ?? []).map(({ by }) => by)]

/** The column whose values, not just whose nulls, the output depends on. */
export function comparedBy(output: Output): Column[] {
  if (!isAggregate(output)) return [output]
  return output.column && (output.fn !== 'count' || output.distinct) ? [output.column] : []
}

interface Computation {
  readonly accumulators: Document
  /** The expression for the output, after the `$group`. */
  readonly result: unknown
  readonly doubt?: unknown
}

function computation(output: Output, name: string, key: unknown, present: unknown): Computation {
  const { fn, column, distinct } = isAggregate(output) ? output : { fn: 'first', column: output, distinct: false }
  const field = `$${name}`
  const count = { $sum: column ? { $cond: [present, 1, 0] } : 1 }
  if (fn === 'count') {
    if (!distinct || !column) return { accumulators: { [name]: count }, result: field }
    return { accumulators: { [name]: { $addToSet: key } }, result: { $size: { $setDifference: [field, [null]] } } }
  }
  if (fn !== 'sum') return { accumulators: { [name]: { [`$${fn}`]: key } }, result: field }
  // The server's sum of no values is 0.
  const result = { $cond: [`${field}n`, field, null] }
  const addend = column?.type === 'bigint' ? { $toDecimal: key } : key
  const accumulators = { [name]: { $sum: addend }, [`${name}n`]: count }
  if (column?.type !== 'numeric') return { accumulators, result }
  // No partial sum needs more digits than the sum of the magnitudes.
  const doubt = { $gte: [{ $strLenBytes: { $toString: `${field}m` } }, decimalDigits] }
  return { accumulators: { ...accumulators, [`${name}m`]: { $sum: { $abs: key } } }, result, doubt }
}

/** Gives a document for each group, and first of all one that is `odd`, if there is any. */
export function groupStages(run: Run, scan: Scan, { start, end }: Omit<Window, 'compare'>): Document[] {
  const { groupBy = [], order = [], output } = run.select
  const outputs = outputsOf(run)
  const presence = outputs.flatMap((each, at) =>
    isAggregate(each) && each.column ? [[`p${at}`, { $not: [isNull(reference(scan.pathOf(each.column)))] }]] : [],
  )
  const compared = [...groupBy, ...outputs.flatMap(comparedBy)]
  const { stage, keyOf } = flagOdd(scan, compared, scan.doubts, Object.fromEntries(presence))
  const parts = outputs.map((each, at) => computation(each, `a${at}`, comparedBy(each).map(keyOf)[0], `$p${at}`))
  const accumulators = Object.assign({}, ...parts.map((part) => part.accumulators))
  const { fields, sort } = sortKeys(order, (key) => parts[output.length + order.indexOf(key)]?.result)
  const odd = { $or: ['$odd', ...parts.flatMap((part) => part.doubt ?? [])] }
  return [
    stage,
    { $group: { _id: groupBy.length > 0 ? groupBy.map(keyOf) : null, ...accumulators, odd: { $max: '$odd' } } },
    { $project: { _id: 0, r: parts.slice(0, output.length).map((part) => part.result), ...fields, odd } },
    { $sort: { odd: -1, ...sort } },
    ...(Number.isFinite(end) ? [{ $limit: Math.max(end, start + 1) }] : []),
    { $project: { r: 1, odd: { $cond: ['$odd', true, '$$REMOVE'] } } },
  ]
}

export function groupWindow(run: Run): Window {
  const outputs = outputsOf(run)
  return run.window(rowComparator(run.select.order ?? [], (by) => outputs.lastIndexOf(by)))
}

export async function* groups(run: Run): Batches {
  const window = groupWindow(run)
  if (window.end === window.start) return
  const scan = run.scan(run.select.where)
  if (scan.doubts.includes(true)) return yield await groupHere(run, run.rows(scan))
  const types = run.select.output.map(outputType)
  let seen = 0
  for await (const documents of run.fetch(extend(scan, ...groupStages(run, scan, window)))) {
    if (documents[0]?.odd) return yield await groupHere(run, run.rows(scan))
    const wanted = documents.slice(Math.max(0, window.start - seen))
    seen += documents.length
    yield wanted.map(({ r }) => types.map((type, at) => decode(type, r[at])))
  }
  // The server makes no group of no documents, even without keys.
  if (seen === 0) yield await groupHere(run, [])
}

export async function groupHere(run: Run, batches: Batches | Row[][]): Promise<Row[]> {
  const { start, end, compare } = groupWindow(run)
  const rows = await groupRows(batches, run.layout, run.select.groupBy ?? [], outputsOf(run))
  return rows
    .sort(compare)
    .slice(start, end)
    .map((row) => row.slice(0, run.select.output.length))
}
