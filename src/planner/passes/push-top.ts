/** Moves sorting and paging into the statements. Where the rows come from several, each sends only its own first ones. */
import { columnsRead, monotonicityOf } from '../../expression/index.ts'
import { must } from '../../runtime/index.ts'
import { literal, type Operand, resolve } from '../../values/index.ts'
import { CostModel } from '../cost/cost-model.ts'
import type { Attr, JoinNode, Plan, Project, Scan, SortLimit } from '../plan/plan.ts'
import { accepted, columnOf, isPaged } from '../plan/scan.ts'
import { bottomUp, mapBranches, outerOf, sortedBy, unique, yields } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'

/** Ranking rows costs a source much, so it must be expected to leave at most this share of them. */
const worthwhileShare = 0.1

export function pushTop(plan: Plan, planning: Planning): Plan {
  return bottomUp(plan, (node) => (node.kind === 'sortLimit' ? place(node, planning) : node))
}

/** The number of rows up to the end of a page. */
export function pageEnd(limit: Operand<number>, offset: Operand<number> | undefined): Operand<number> {
  if (!offset) return limit
  const end = (params: readonly unknown[]): number =>
    Math.min(resolve(limit, params) + resolve(offset, params), Number.MAX_SAFE_INTEGER)
  return limit.kind === 'literal' && offset.kind === 'literal' ? literal(end([])) : { kind: 'derived', compute: end }
}

function place(top: SortLimit, planning: Planning): Plan {
  const { input, order, per, limit, offset } = top
  switch (input.kind) {
    case 'empty':
      return input
    case 'scan':
      return intoScan(input, top, planning) ?? top
    case 'lock':
      return { ...input, input: place({ ...top, input: input.input }, planning) }
    case 'project': {
      const below = belowProject(top, input)
      return below ? { ...input, input: place(below, planning) } : top
    }
    case 'join': {
      const keepsRows = input.type === 'left' && input.single
      const fits = keepsRows && yields(input.left, [...per, ...sortedBy(order)])
      return fits
        ? { ...input, left: place({ ...top, input: input.left }, planning) }
        : firstOfEachKey(top, input, planning)
    }
    case 'union':
    case 'bind': {
      if (!limit) return top
      const first = { ...top, limit: pageEnd(limit, offset), offset: undefined }
      return {
        ...top,
        finishes: true,
        input: mapBranches(input, (branch) => place({ ...first, input: branch }, planning)),
      }
    }
    default:
      return top
  }
}

/** Rows with the same join key all match or all fail, so only the first few of each key can reach the page. */
function firstOfEachKey(top: SortLimit, join: JoinNode, planning: Planning): Plan {
  if (!top.limit || !join.single) return top
  const own = (attr: Attr): boolean => yields(join.left, [attr])
  const per = unique([...top.per.filter(own), ...outerOf(join.on)])
  const order = top.order.filter(({ by }) => own(by))
  const first: SortLimit = { kind: 'sortLimit', input: join.left, order, per, limit: pageEnd(top.limit, top.offset) }
  const estimates = new CostModel(planning)
  if (order.length === 0 || estimates.rows(first) > worthwhileShare * estimates.rows(join.left)) return top
  return { ...top, finishes: true, input: { ...join, left: place(first, planning) } }
}

function intoScan(scan: Scan, { order, per, limit, offset }: SortLimit, planning: Planning): Scan | undefined {
  if (isPaged(scan)) return undefined
  const select = {
    ...scan.select,
    order: order.map(({ by, ...direction }) => ({ by: must(scan.columns.get(by)), ...direction })),
    per: per.length > 0 && (limit || offset) ? per.map((attr) => columnOf(scan, attr)) : undefined,
    limit,
    offset,
  }
  return accepted({ ...scan, select }, planning)
}

function belowProject(top: SortLimit, { input, attr, expression }: Project): SortLimit | undefined {
  const [column] = columnsRead(expression)
  const mentioned = top.per.includes(attr) || top.order.some(({ by }) => by === attr)
  if (!mentioned || !column) {
    return {
      ...top,
      input,
      per: top.per.filter((other) => other !== attr),
      order: top.order.filter(({ by }) => by !== attr),
    }
  }
  const keeps = monotonicityOf(expression)
  if (keeps === 'none') return undefined
  return {
    ...top,
    input,
    per: top.per.map((other) => (other === attr ? column : other)),
    order: top.order.map((key) =>
      key.by === attr ? { ...key, by: column, descending: key.descending !== (keeps === 'reversed') } : key,
    ),
  }
}
