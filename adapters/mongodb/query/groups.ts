/** Selects with groups. The server makes them, unless it meets a value that it cannot be trusted with. */
import type { Document } from 'mongodb'
import { type Output, outputType } from '../../../src/source/select.ts'
import type { Row } from '../../../src/values/types.ts'
import { decode } from '../bson/decode.ts'
import { converting, type GroupStage, uniform } from './grouping.ts'
import { groupRows, type RowBatches, type RowRange, rowComparator } from './post-processing.ts'
import { type SelectRun, sortKeys } from './run.ts'
import { extend } from './scan.ts'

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
