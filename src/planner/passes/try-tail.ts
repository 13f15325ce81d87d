/**
 * To find the largest few of many rows with no index, a source passes every row through its sort. A comparison is far
 * cheaper, and statistics may name a value that only a small share of the rows exceed. If those rows fill the page,
 * they are the true first rows. If not, the statement runs again without the comparison.
 */
import { type Bounds, type Column, isAggregate, type LocalFilter, type Ordering } from '../../source/index.ts'
import { and, isCondition, leavesOf, literal, never, or } from '../../values/index.ts'
import { CostModel } from '../cost/cost-model.ts'
import type { Plan, Scan } from '../plan/plan.ts'
import { accepted } from '../plan/scan.ts'
import { bottomUp } from '../plan/tree.ts'
import { decideOn, type Planning } from '../planning.ts'
import { pageEnd } from './push-top.ts'

/** Fewer rows than this are sorted soon enough. */
const sortedRowsMin = 10_000
/** A filter that keeps a smaller share of the table leaves little to save, and may exclude the tail's rows. */
const keptShareMin = 0.5
/** The page must end within this share of the rows, a tenth of the tail. */
const pageShareMax = 0.005

export function tryTail(plan: Plan, planning: Planning): Plan {
  if (!planning.mayReadExtraRows) return plan
  return bottomUp(plan, (node) => (node.kind === 'scan' && speculate(node, planning)) || node)
}

function speculate(scan: Scan, planning: Planning): Plan | undefined {
  const { source, select, keys, output } = scan
  const { order: [first] = [], limit, offset, per, groupBy, where } = select
  if (!first || isAggregate(first.by) || !limit || per || groupBy || keys.length > 0) return undefined
  const { table, name, type } = first.by
  const { info } = table
  const indexed = [info.primaryKey, ...info.indexes.map(({ columns }) => columns)].flat().includes(name)
  const tested = leavesOf(where).some((leaf) => isCondition(leaf) && leaf.ref.name === name)
  const stored = info.columns.find((column) => column.name === name)
  if (indexed || tested || stored?.type !== type || table !== select.from) return undefined

  const statistics = planning.statistics(source, info)
  const bulk = statistics?.columns.get(name)?.bulk
  if (!statistics || !bulk) return undefined
  const rows = new CostModel(planning).rows({ ...scan, select: { ...select, limit: undefined } })
  if (rows < Math.max(sortedRowsMin, keptShareMin * statistics.rows)) return undefined
  if (!decideOn(planning, pageEnd(limit, offset), (end) => end <= pageShareMax * rows)) return undefined

  const tail = and([where, beyond(bulk, first.by, { ...first, nullsFirst: first.nullsFirst && stored.nullable })])
  const input = accepted({ ...scan, select: { ...select, where: tail } }, planning)
  return input && { kind: 'speculate', input, enough: limit, otherwise: scan, output }
}

/** Holds for the rows that sort before the 5th percentile, or in descending order before the 95th. */
function beyond([low, high]: Bounds, ref: Column, { descending, nullsFirst }: Ordering): LocalFilter {
  return or<LocalFilter>([
    { kind: 'compare', ref, op: descending ? 'gte' : 'lte', operand: literal(descending ? high : low) },
    nullsFirst ? { kind: 'null', ref, negated: false } : never,
  ])
}
