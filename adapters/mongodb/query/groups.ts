/**
 * Runs selects with groups. The server computes them with the cheaper of two `$group` strategies that applies,
 * `uniform` or `converting`. Each reports whether it met an irregular value; if both do, the rows are grouped in this
 * process.
 */
import type { Document } from 'mongodb'
import { type Column, isAggregate, type Output, outputType } from '../../../src/source/index.ts'
import type { Row, TypeName } from '../../../src/values/index.ts'
import { decode } from '../bson/decode.ts'
import { collectionOf, reference } from '../introspection/collection.ts'
import { nullMatch } from './comparisons.ts'
import { groupRows, type RowBatches, type RowRange, rowComparator } from './post-processing.ts'
import { flagIrregular, type SelectRun, sortKeys } from './run.ts'
import { extend, type PipelineScan } from './scan.ts'

export async function* groups(run: SelectRun): RowBatches {
  const { where, output, groupBy = [], order = [] } = run.select
  const outputs = [...output, ...order.map(({ by }) => by)]
  const window = run.window(rowComparator(order, (by) => outputs.lastIndexOf(by)))
  if (window.end === window.start) return
  const scan = run.scan(where)
  const types = output.map(outputType)

  for (const way of scan.recheckIf.includes(true) ? [] : [uniform, converting]) {
    const grouping = way(scan, groupBy, outputs)
    if (!grouping) continue
    let [seen, odd] = [0, false]
    for await (const documents of run.fetch(extend(scan, ...groupStages(run, grouping, window)))) {
      odd = documents[0]?.odd === true
      if (odd) break
      const wanted = documents.slice(Math.max(0, window.start - seen))
      seen += documents.length
      yield wanted.map(({ r }) => types.map((type, index) => decode(type, r[index])))
    }
    if (odd) continue
    // The server makes no group of no documents, even without keys.
    if (seen === 0) yield await groupLocally(run, [], outputs, window)
    return
  }
  yield await groupLocally(run, run.rows(scan), outputs, window)
}

/** Yields a document for each group. Groups with an irregular value are flagged `odd`, and come first. */
function groupStages({ select }: SelectRun, { stages, results, recheckIf }: GroupStage, { end }: RowRange): Document[] {
  const { output, order = [] } = select
  const { fields, sort } = sortKeys(order, (key) => results[output.length + order.indexOf(key)])
  return [
    ...stages,
    { $project: { _id: 0, r: results.slice(0, output.length), ...fields, odd: { $or: recheckIf } } },
    { $sort: { odd: -1, ...sort } },
    ...(Number.isFinite(end) ? [{ $limit: end }] : []),
    { $project: { r: 1, odd: { $cond: ['$odd', true, '$$REMOVE'] } } },
  ]
}

async function groupLocally(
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

export interface GroupStage {
  /** The last is the `$group`. */
  readonly stages: readonly Document[]
  /** The expression for each output, after the stages. */
  readonly results: readonly unknown[]
  /** If any of these expressions holds after the stages, the results are void. They are evaluated in order. */
  readonly recheckIf: readonly unknown[]
}

/** The column whose values, not just whose nulls, the output depends on. */
export function comparedBy(output: Output): Column[] {
  if (!isAggregate(output)) return [output]
  return output.column && (output.fn !== 'count' || output.distinct) ? [output.column] : []
}

/** Collects the accumulators of a `$group`. */
class Accumulators {
  readonly fields: Document = {}

  /** Returns the expression for its result. */
  add(operator: string, operand: unknown): string {
    const name = `a${Object.keys(this.fields).length}`
    this.fields[name] = { [`$${operator}`]: operand }
    return `$${name}`
  }

  /** Adds any output but a sum. `key` is the expression for the value, and `absent` holds where that is null. */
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
  const absence = outputs.flatMap((output, index) => {
    const column = columnOf(output)
    return column && isAggregate(output) ? [[`p${index}`, nullMatch(reference(scan.pathOf(column)))]] : []
  })
  const compared = [...groupBy, ...outputs.flatMap(comparedBy)]
  const { stage, keyOf } = flagIrregular(scan, compared, scan.recheckIf, Object.fromEntries(absence))
  const group = new Accumulators()
  const recheckIf: unknown[] = [group.add('max', '$odd')]
  const results = outputs.map((output, index) => {
    const [column] = comparedBy(output)
    const [key, absent] = [column && keyOf(column), `$p${index}`]
    if (!isSum(output)) return group.output(output, key, absent)
    // No partial sum needs more digits than the sum of the magnitudes.
    if (column?.type === 'numeric') recheckIf.push(mayBeRounded(group.add('sum', { $abs: key })))
    const sum = group.add('sum', column?.type === 'bigint' ? { $toDecimal: key } : key)
    // The server's sum of no values is 0.
    return { $cond: [group.add('min', absent), null, sum] }
  })
  return { stages: [stage, { $group: { _id: groupKey(groupBy.map(keyOf)), ...group.fields } }], results, recheckIf }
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
  const recheckIf: unknown[] = scan.recheckIf.length > 0 ? [group.add('max', { $or: scan.recheckIf })] : []
  const kindsSeen = new Map(compared.map((column) => [column, group.add('addToSet', { $type: stored(column) })]))
  for (const [column, seen] of kindsSeen)
    recheckIf.push({ $not: { $setIsSubset: [seen, [...nulls, ...(kindsOf(column) ?? [])]] } })

  const results = outputs.map((output) => {
    const column = columnOf(output)
    const value = column && stored(column)
    if (!column || !isSum(output)) return group.output(output, value, nullMatch(value))
    const sum = group.add('sum', value)
    if (column.type === 'bigint' || column.type === 'numeric') {
      const largest = { $max: ['min', 'max'].map((end) => ({ $abs: { $toDecimal: group.add(end, value) } })) }
      const total = { $multiply: [largest, group.add('sum', 1)] }
      // A sum of longs that overflows goes on as a double.
      recheckIf.push(
        { $eq: [{ $type: sum }, 'double'] },
        mayBeRounded({ $add: [total, { $abs: { $toDecimal: sum } }] }),
      )
    }
    return { $cond: [{ $setIsSubset: [kindsSeen.get(column), nulls] }, null, sum] }
  })
  return { stages: [{ $group: { _id: groupKey(groupBy.map(stored)), ...group.fields } }], results, recheckIf }
}
