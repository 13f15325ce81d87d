/** Selects with groups. The server makes them, unless it meets a value that it cannot be trusted with. */
import type { Document } from 'mongodb'
import { type Column, isAggregate, type Output, outputType } from '../../../src/source/index.ts'
import type { Row, TypeName } from '../../../src/values/index.ts'
import { decode } from '../bson/decode.ts'
import { collectionOf, reference } from '../introspection/collection.ts'
import { nullMatch } from './comparisons.ts'
import { groupRows, type RowBatches, type RowRange, rowComparator } from './post-processing.ts'
import { flagOdd, type SelectRun, sortKeys } from './run.ts'
import { extend, type PipelineScan } from './scan.ts'

export async function* groups(run: SelectRun): RowBatches {
  const { where, output, groupBy = [], order = [] } = run.select
  const outputs = [...output, ...order.map(({ by }) => by)]
  const window = run.window(rowComparator(order, (by) => outputs.lastIndexOf(by)))
  if (window.end === window.start) return
  const scan = run.scan(where)
  const types = output.map(outputType)

  for (const way of scan.doubts.includes(true) ? [] : [uniform, converting]) {
    const grouping = way(scan, groupBy, outputs)
    if (!grouping) continue
    let [seen, odd] = [0, false]
    for await (const documents of run.fetch(extend(scan, ...groupStages(run, grouping, window)))) {
      odd = documents[0]?.odd === true
      if (odd) break
      const wanted = documents.slice(Math.max(0, window.start - seen))
      seen += documents.length
      yield wanted.map(({ r }) => types.map((type, at) => decode(type, r[at])))
    }
    if (odd) continue
    // The server makes no group of no documents, even without keys.
    if (seen === 0) yield await groupHere(run, [], outputs, window)
    return
  }
  yield await groupHere(run, run.rows(scan), outputs, window)
}

/** Gives a document for each group, and first of all one that is `odd`, if there is any. */
function groupStages({ select }: SelectRun, { stages, results, doubts }: GroupStage, { end }: RowRange): Document[] {
  const { output, order = [] } = select
  const { fields, sort } = sortKeys(order, (key) => results[output.length + order.indexOf(key)])
  return [
    ...stages,
    { $project: { _id: 0, r: results.slice(0, output.length), ...fields, odd: { $or: doubts } } },
    { $sort: { odd: -1, ...sort } },
    ...(Number.isFinite(end) ? [{ $limit: end }] : []),
    { $project: { r: 1, odd: { $cond: ['$odd', true, '$$REMOVE'] } } },
  ]
}

async function groupHere(
  run: SelectRun,
  batches: RowBatches | Row[][],
  outputs: Output[],
  window: RowRange,
): Promise<Row[]> {
  const rows = await groupRows(batches, run.layout, run.select.groupBy ?? [], outputs)
  return rows
    .sort(window.compare)
    .slice(window.start, window.end)
    .map((row) => row.slice(0, run.select.output.length))
}

// Two ways to write a `$group`. Each says afterwards whether it met a value that it cannot be trusted with.

export interface GroupStage {
  /** The last is the `$group`. */
  readonly stages: readonly Document[]
  /** The expression for each output, after the stages. */
  readonly results: readonly unknown[]
  /** Expressions, after the stages, of which any voids the results. Each is tried only if those before fail. */
  readonly doubts: readonly unknown[]
}

/** The column whose values, not just whose nulls, the output depends on. */
export function comparedBy(output: Output): Column[] {
  if (!isAggregate(output)) return [output]
  return output.column && (output.fn !== 'count' || output.distinct) ? [output.column] : []
}

/** Collects the accumulators of a `$group`. */
class Accumulators {
  readonly fields: Document = {}

  /** Answers with the expression for its result. */
  add(operator: string, operand: unknown): string {
    const name = `a${Object.keys(this.fields).length}`
    this.fields[name] = { [`$${operator}`]: operand }
    return `$${name}`
  }

  /** Any output but a sum. `absent` is an expression, and so is `key`, for the value to compare. */
  output(output: Output, key: unknown, absent: unknown): unknown {
    if (!isAggregate(output)) return this.add('first', key)
    if (output.fn !== 'count') return this.add(output.fn, key)
    if (!output.column) return this.add('sum', 1)
    if (output.distinct) return { $size: { $setDifference: [this.add('addToSet', key), [null]] } }
    return this.add('sum', { $cond: [absent, 0, 1] })
  }
}

/** A Decimal128 with fewer digits than this has not been rounded. */
const decimalDigits = 34
const mayBeRounded = (magnitude: unknown): Document => ({
  $gte: [{ $strLenBytes: { $toString: { $ifNull: [magnitude, 0] } } }, decimalDigits],
})

const isSum = (output: Output): boolean => isAggregate(output) && output.fn === 'sum'
const columnOf = (output: Output): Column | undefined => (isAggregate(output) ? output.column : output)
const groupKey = (keys: readonly unknown[]): unknown => (keys.length > 0 ? keys : null)

/** Brings each value to one BSON type first, so it serves for all regular values. */
function converting(scan: PipelineScan, groupBy: readonly Column[], outputs: readonly Output[]): GroupStage {
  const absence = outputs.flatMap((output, at) => {
    const column = columnOf(output)
    return column && isAggregate(output) ? [[`p${at}`, nullMatch(reference(scan.pathOf(column)))]] : []
  })
  const compared = [...groupBy, ...outputs.flatMap(comparedBy)]
  const { stage, keyOf } = flagOdd(scan, compared, scan.doubts, Object.fromEntries(absence))
  const group = new Accumulators()
  const doubts: unknown[] = [group.add('max', '$odd')]
  const results = outputs.map((output, at) => {
    const [column] = comparedBy(output)
    const [key, absent] = [column && keyOf(column), `$p${at}`]
    if (!isSum(output)) return group.output(output, key, absent)
    // No partial sum needs more digits than the sum of the magnitudes.
    if (column?.type === 'numeric') doubts.push(mayBeRounded(group.add('sum', { $abs: key })))
    const sum = group.add('sum', column?.type === 'bigint' ? { $toDecimal: key } : key)
    // The server's sum of no values is 0.
    return { $cond: [group.add('min', absent), null, sum] }
  })
  return { stages: [stage, { $group: { _id: groupKey(groupBy.map(keyOf)), ...group.fields } }], results, doubts }
}

/** For each type, the sets of BSON types within which the server groups, sorts and adds as Entente does. */
const uniformKinds: Partial<Record<TypeName, readonly (readonly string[])[]>> = {
  int: [['int']],
  bigint: [['int', 'long']],
  numeric: [['int', 'long', 'decimal']],
  float: [['int', 'double']],
  string: [['string'], ['objectId']],
  boolean: [['bool']],
}

function kindsOf({ table, name, type }: Column): readonly string[] | undefined {
  const sampled = collectionOf(table).shapes.get(name)?.kinds ?? []
  return uniformKinds[type]?.find((kinds) => sampled.every((kind) => kinds.includes(kind)))
}

/**
 * Takes the values as they are stored, and only notes their BSON types, which is several times quicker.
 * `undefined` unless the sample suggests that this will do.
 */
function uniform(scan: PipelineScan, groupBy: readonly Column[], outputs: readonly Output[]): GroupStage | undefined {
  const compared = [...new Set([...groupBy, ...outputs.flatMap(comparedBy)])]
  // A maximum would pass over a NaN.
  const missesBadValues = (output: Output): boolean =>
    isAggregate(output) &&
    ['min', 'max'].includes(output.fn) &&
    ['float', 'numeric'].includes(output.column?.type ?? '')
  if (!compared.every(kindsOf) || outputs.some(missesBadValues)) return undefined

  const stored = (column: Column): unknown => reference(scan.pathOf(column))
  const group = new Accumulators()
  const nulls = ['null', 'missing']
  const doubts: unknown[] = scan.doubts.length > 0 ? [group.add('max', { $or: scan.doubts })] : []
  const kindsSeen = new Map(compared.map((column) => [column, group.add('addToSet', { $type: stored(column) })]))
  for (const [column, seen] of kindsSeen)
    doubts.push({ $not: { $setIsSubset: [seen, [...nulls, ...(kindsOf(column) ?? [])]] } })

  const results = outputs.map((output) => {
    const column = columnOf(output)
    const value = column && stored(column)
    if (!column || !isSum(output)) return group.output(output, value, nullMatch(value))
    const sum = group.add('sum', value)
    if (column.type === 'bigint' || column.type === 'numeric') {
      const largest = { $max: ['min', 'max'].map((end) => ({ $abs: { $toDecimal: group.add(end, value) } })) }
      const total = { $multiply: [largest, group.add('sum', 1)] }
      // A sum of longs that overflows goes on as a double.
      doubts.push({ $eq: [{ $type: sum }, 'double'] }, mayBeRounded({ $add: [total, { $abs: { $toDecimal: sum } }] }))
    }
    return { $cond: [{ $setIsSubset: [kindsSeen.get(column), nulls] }, null, sum] }
  })
  return { stages: [{ $group: { _id: groupKey(groupBy.map(stored)), ...group.fields } }], results, doubts }
}
