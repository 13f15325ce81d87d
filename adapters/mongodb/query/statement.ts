/**
 * Compiles a select to aggregation pipelines. The server narrows the rows with its indexes, and the adapter checks each
 * row again, so the answer is exact whatever types the documents hold (see `comparisons.ts`).
 */
import {
  type Column,
  isAggregate,
  type LocalFilter,
  type Output,
  type Select,
  type Statement,
} from '../../../src/source/index.ts'
import { isAlways, isJunction, type Params } from '../../../src/values/index.ts'
import { comparisonOf } from './comparisons.ts'
import { grade } from './filter.ts'
import { comparedBy, groups } from './groups.ts'
import { canJoin } from './joins.ts'
import { ColumnLayout } from './layout.ts'
import type { RowBatches } from './post-processing.ts'
import { SelectRun } from './run.ts'
import { canUnwind, type PipelineRunner } from './scan.ts'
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

/** The outline of a select's pipeline, for people. The real one depends on the values, and is built for each run. */
function describeSelect(select: Select): string {
  const { from, joins = [], where, output, groupBy, order = [], limit, offset, per = [], lock } = select
  const nameOf = ({ table, name }: Column): string => (table === from ? name : `${table.info.name.table}.${name}`)
  const outputText = (each: Output): string =>
    isAggregate(each)
      ? `$${each.fn}(${each.distinct ? 'distinct ' : ''}${each.column ? nameOf(each.column) : ''})`
      : nameOf(each)

  function filterText(filter: LocalFilter): string {
    if (isJunction(filter)) return `$${filter.kind}(${filter.filters.map(filterText).join(', ')})`
    if (filter.kind === 'exists') return '…'
    if (filter.kind === 'tuples') return `[${filter.columns.map(nameOf).join(', ')}] $in ?`
    if (filter.kind === 'compare') return `${nameOf(filter.ref)} $${filter.op.replace('neq', 'ne')} ?`
    const test = { null: '$eq null', in: '$in ?', match: '$regex ?' }[filter.kind]
    return `${nameOf(filter.ref)} ${filter.negated ? '$not ' : ''}${test}`
  }

  const stages = [
    from.unnest !== undefined && `$unwind ${from.unnest}`,
    ...joins.map(({ table, on }) => `$lookup ${table.info.name.table} on ${on.map((p) => p.map(nameOf).join(' = '))}`),
    !isAlways(where) && `$match ${filterText(where)}`,
    groupBy && `$group by [${groupBy.map(nameOf).join(', ')}]`,
    order.length > 0 && `$sort ${order.map((key) => `${outputText(key.by)} ${key.descending ? -1 : 1}`).join(', ')}`,
    offset && '$skip ?',
    limit && (per.length > 0 ? `$topN ? by [${per.map(nameOf).join(', ')}]` : '$limit ?'),
    `$project [${output.map(outputText).join(', ')}]`,
  ]
  return `${from.info.name.table}.aggregate(${stages.filter(Boolean).join(' | ')})${lock ? ', locking' : ''}`
}
