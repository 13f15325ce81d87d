/**
 * Moves grouping into the statements. Where something is in the way (a union, a join with another source, a
 * conversion), a partial grouping goes beneath it, and a final one above adds the parts up.
 */
import {
  addition,
  callTo,
  columnRef,
  columnsRead,
  type Expression,
  linear,
  linearityOf,
  monotonicityOf,
  substituteColumns,
} from '../../expression/index.ts'
import { must } from '../../runtime/index.ts'
import type { Aggregate, Column } from '../../source/index.ts'
import { literal } from '../../values/index.ts'
import { CostModel } from '../cost/cost-model.ts'
import type { AggregateCall, Attr, GroupNode, JoinNode, Plan, Project, Scan } from '../plan/plan.ts'
import { accepted, columnOf, isPlain } from '../plan/scan.ts'
import {
  attrsIn,
  bottomUp,
  filter,
  freshAttr,
  mapBranches,
  outerOf,
  outputOf,
  project,
  unique,
  yields,
} from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { withAlikeKeys } from './alike-keys.ts'

/** A partial grouping must be expected to leave at most this share of the rows. */
const worthwhileShare = 0.8

export function pushAggregates(plan: Plan, planning: Planning): Plan {
  return bottomUp(plan, (node) => (node.kind === 'group' ? place(node, planning) : node))
}

const argumentsOf = (aggregates: readonly AggregateCall[]): Attr[] => aggregates.flatMap(({ of }) => of)

function place(group: GroupNode, planning: Planning): Plan {
  const { input } = group
  if (group.aggregates.some(({ fn }) => fn === 'any')) return group
  switch (input.kind) {
    case 'scan':
      return intoScan(input, group, planning) ?? withoutDistinct(input, group, planning) ?? group
    case 'lock':
      return { ...input, input: place({ ...group, input: input.input }, planning) }
    case 'project':
      return throughProject(group, input, planning)
    case 'union':
    case 'bind': {
      const { keys, aggregates, finish } = split(group)
      const output = [...keys, ...aggregates.map(({ attr }) => attr)]
      return finish(
        mapBranches(input, (branch) => place({ kind: 'group', input: branch, keys, aggregates }, planning), output),
      )
    }
    case 'join':
      return input.single ? beneathJoin(group, input, planning) : group
    case 'filter': {
      const parts = beneath(group, input.input, attrsIn(input.where), planning)
      return parts ? parts.finish({ ...input, input: parts.grouped(input.input) }) : group
    }
    default:
      return group
  }
}

/** The partial grouping, and what finishes it. Distinct values cannot be counted in parts, so they become keys. */
function split(group: GroupNode): { keys: Attr[]; aggregates: AggregateCall[]; finish: (input: Plan) => GroupNode } {
  const aggregates: AggregateCall[] = []
  const final = group.aggregates.map((call): AggregateCall => {
    if (call.distinct) return call
    const part = freshAttr(call.attr)
    aggregates.push({ ...call, attr: part })
    return { attr: call.attr, fn: call.fn === 'count' ? 'total' : call.fn, of: [part] }
  })
  const keys = unique([...group.keys, ...argumentsOf(group.aggregates.filter(({ distinct }) => distinct))])
  return { keys, aggregates, finish: (input) => ({ ...group, input, aggregates: final }) }
}

interface Parts {
  /** What the final grouping reads, besides the partial one's aggregates. */
  readonly wanted: readonly Attr[]
  readonly grouped: (rows: Plan) => Plan
  readonly finish: (input: Plan) => GroupNode
}

function beneathJoin(group: GroupNode, join: JoinNode, planning: Planning): Plan {
  const parts = beneath(group, join.left, outerOf(join.on), planning)
  if (!parts) return group
  const { wanted, grouped, finish } = parts
  return finish(withAlikeKeys(join, wanted, grouped, planning) ?? { ...join, left: grouped(join.left) })
}

/** Plans a partial grouping of `rows` below a filter or join that reads only `reads`, if it reduces the rows enough. */
function beneath(group: GroupNode, rows: Plan, reads: readonly Attr[], planning: Planning): Parts | undefined {
  const { keys: wanted, aggregates, finish } = split(group)
  const keys = unique([...wanted.filter((attr) => yields(rows, [attr])), ...reads])
  if (keys.length === 0 || !yields(rows, argumentsOf(aggregates))) return undefined
  const partial: GroupNode = { kind: 'group', input: rows, keys, aggregates }
  const estimates = new CostModel(planning)
  if (estimates.rows(partial) > worthwhileShare * estimates.rows(rows)) return undefined
  return { wanted, grouped: (input) => place({ ...partial, input }, planning), finish }
}

function intoScan(scan: Scan, group: GroupNode, planning: Planning): Scan | undefined {
  if (!isPlain(scan) || group.aggregates.some(({ of }) => of.length > 1)) return undefined
  const columns = new Map<Attr, Column | Aggregate>(group.keys.map((attr) => [attr, columnOf(scan, attr)]))
  for (const { attr, fn, of, distinct } of group.aggregates) {
    if (fn === 'any' || fn === 'total') return undefined
    columns.set(attr, { fn, column: of[0] && columnOf(scan, of[0]), distinct })
  }
  const select = { ...scan.select, groupBy: group.keys.map((attr) => columnOf(scan, attr)) }
  return accepted({ ...scan, select, columns, output: outputOf(group) }, planning)
}

function withoutDistinct(scan: Scan, group: GroupNode, planning: Planning): Plan | undefined {
  if (!group.aggregates.some(({ distinct }) => distinct)) return undefined
  const { keys, aggregates, finish } = split(group)
  const partial = intoScan(scan, { kind: 'group', input: scan, keys, aggregates }, planning)
  return partial && finish(partial)
}

function throughProject(group: GroupNode, node: Project, planning: Planning): Plan {
  const { attr, expression, input } = node
  const index = group.aggregates.findIndex((call) => !call.distinct && call.of.includes(attr))
  if (index >= 0) return aggregateStoredColumn(group, index, node, planning) ?? group
  const { keys: wanted, aggregates, finish } = split(group)
  if (!wanted.includes(attr)) return place({ ...group, input }, planning)
  const keys = unique(wanted.flatMap((key) => (key === attr ? columnsRead(expression) : [key])))
  if (keys.length > 0) return finish({ ...node, input: place({ kind: 'group', input, keys, aggregates }, planning) })
  // A grouping without keys yields a row even for empty input, and that row must not become a group.
  const rows: AggregateCall = { attr: { name: 'count()', type: 'numeric' }, fn: 'count', of: [] }
  const partial = place({ kind: 'group', input, keys, aggregates: [...aggregates, rows] }, planning)
  return finish({
    ...node,
    input: filter(partial, { kind: 'compare', ref: rows.attr, op: 'gt', operand: literal('0') }),
  })
}

/** Aggregates the stored column instead of the converted field, and converts the result. */
function aggregateStoredColumn(group: GroupNode, index: number, node: Project, planning: Planning): Plan | undefined {
  const call = must(group.aggregates[index])
  const [column] = columnsRead(node.expression)
  const order = monotonicityOf(node.expression)
  if (!column || order === 'none') return undefined
  const replaced = (...aggregates: AggregateCall[]): Plan =>
    place({ ...group, aggregates: group.aggregates.toSpliced(index, 1, ...aggregates) }, planning)
  const stored = (fn: AggregateCall['fn'], type = column.type): AggregateCall => ({
    attr: { name: `${fn}(${column.name})`, type },
    fn,
    of: [column],
  })
  if (call.fn === 'count') return replaced({ ...call, of: call.of.map((attr) => (attr === node.attr ? column : attr)) })
  if (call.fn === 'min' || call.fn === 'max') {
    const extreme = stored((call.fn === 'min') === (order === 'same') ? 'min' : 'max')
    const converted = substituteColumns(node.expression, () => columnRef(extreme.attr))
    return project(replaced(extreme), call.attr, converted, node.place)
  }
  const { factor, offset } = linearityOf(node.expression) ?? {}
  if (!factor || !offset) return undefined
  // sum(x × factor + offset) = sum(x) × factor + count(x) × offset
  const [sum, count] = [stored('sum', 'numeric'), stored('count', 'numeric')]
  const times = ({ attr }: AggregateCall, by: string): Expression =>
    callTo(linear, [columnRef(attr)], { factor: by, offset: '0' })
  if (offset === '0') return project(replaced(sum), call.attr, times(sum, factor))
  return project(replaced(sum, count), call.attr, callTo(addition, [times(sum, factor), times(count, offset)], {}))
}
