/**
 * A select as aggregation pipelines. The server narrows the rows, with its indexes, and the adapter has
 * the last word on each, so the answer is exact whatever types the documents hold (see `forms.ts`).
 */
import { type Column, isAggregate, type Select, type Statement } from '../../../src/source/select.ts'
import type { Params } from '../../../src/values/operand.ts'
import { comparisonOf } from './comparisons.ts'
import { grade } from './filter.ts'
import { comparedBy } from './grouping.ts'
import { groups } from './groups.ts'
import { canJoin } from './joins.ts'
import { ColumnLayout } from './layout.ts'
import type { RowBatches } from './post-processing.ts'
import { SelectRun } from './run.ts'
import { canUnwind, type PipelineRunner } from './scan.ts'
import { describeSelect } from './text.ts'
import { firstRows, firstRowsPerParent } from './top.ts'

export interface MongoStatement extends Statement {
  readonly layout: ColumnLayout
  run(fetch: PipelineRunner, params: Params): RowBatches
}

export function compile(select: Select): MongoStatement | undefined {
  if (!canRun(select)) return undefined
  const layout = ColumnLayout.of(select)
  const json = layout.columns.some(({ type }) => type === 'json')
  return {
    select,
    layout,
    text: describeSelect(select),
    run: (fetch, params) =>
      answer(new SelectRun(select, layout, params, json ? (pipeline) => fetch({ ...pipeline, json }) : fetch)),
  }
}

function canRun(select: Select): boolean {
  const { from, where, output, groupBy, order = [], limit, offset, per = [], joins = [], lock } = select
  if ((joins.length > 0 && !canJoin(select)) || !canUnwind(from)) return false
  const outputs = [...output, ...order.map(({ by }) => by)]
  if (!groupBy && outputs.some(isAggregate)) return false
  if (!groupBy && !limit && !offset && order.length === 0) return true
  if (lock || grade(where) !== 'exact') return false
  const compared = groupBy
    ? [...groupBy, ...outputs.flatMap(comparedBy)]
    : [...per, ...order.flatMap(({ by }) => comparedBy(by))]
  if (!compared.every((column) => comparisonOf(column)?.range)) return false
  if (groupBy)
    return per.length === 0 && !outputs.some((each) => isAggregate(each) && each.fn === 'sum' && each.distinct)
  // Without a limit, irregular values could make the adapter hold every row, outside any memory budget.
  return limit !== undefined
}

async function* answer(run: SelectRun): RowBatches {
  const { where, output, groupBy, limit, per } = run.select
  if (groupBy) return yield* groups(run)
  const shown = run.layout.picker(output as readonly Column[])
  if (limit) return yield (await (per?.length ? firstRowsPerParent(run) : firstRows(run))).map(shown)
  for await (const rows of run.rows(run.scan(where))) yield rows.map(shown)
}
