/** Lets a source join its own tables: both the joins of a plan, and the `exists` tests in its filters. */
import { callTo, columnRef, literalOf, testNull } from '../../expression/index.ts'
import { must } from '../../runtime/index.ts'
import {
  type Equalities,
  type LocalFilter,
  type Join as LocalJoin,
  type LocalLeaf,
  tablesOf,
} from '../../source/index.ts'
import { always, and, conjunctsOf, isAlways, isCondition, leavesOf, mapLeaves } from '../../values/index.ts'
import type { Attr, JoinNode, Pairs, Plan, PlanFilter, Project, Scan, WhereLeaf } from '../plan/plan.ts'
import { accepted, columnOf, isPlain, joinsMax, listsFit, toLocal } from '../plan/scan.ts'
import { attrsIn, bottomUp, filter, hasExists, innerOf, isExists, outerOf, outputOf, yields } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'

/** Some engines run a subquery again for each outer row, so that each level multiplies the work. */
const depthMax = 4

export function pushJoins(plan: Plan, planning: Planning): Plan {
  return bottomUp(plan, (node) => {
    if (node.kind === 'join') return pushJoin(node, planning) ?? node
    if (node.kind !== 'filter') return node
    const conjuncts = conjunctsOf(node.where)
    const rows = filter(node.input, ...conjuncts.filter((where) => !hasExists(where)))
    return conjuncts
      .filter(hasExists)
      .reduce(
        (input, where) =>
          pushExists(input, where, planning) ?? joinThrough(input, where, planning) ?? filter(input, where),
        rows,
      )
  })
}

interface Change {
  /** The scan must yield these. */
  readonly attrs: readonly Attr[]
  /** It drops or repeats no row, so it commutes with a limit, and with the nulls of an outer join. */
  readonly keepsRows: boolean
  readonly atScan: (scan: Scan) => Plan | undefined
  /** Makes the change in the executor instead, for a branch of a union whose source cannot make it. */
  readonly here?: (branch: Plan) => Plan
}

/** Makes a change at the scans that the attributes come from, if it commutes with all that is in between. */
function descend(plan: Plan, change: Change): Plan | undefined {
  if (!yields(plan, change.attrs)) return undefined
  switch (plan.kind) {
    case 'scan':
      return isPlain(plan) ? change.atScan(plan) : undefined
    case 'project':
    case 'filter':
    case 'sortLimit': {
      const input = plan.kind !== 'sortLimit' || change.keepsRows ? descend(plan.input, change) : undefined
      return input && { ...plan, input }
    }
    case 'join': {
      const left = descend(plan.left, change)
      if (left) return { ...plan, left }
      const right = plan.type === 'inner' || change.keepsRows ? descend(plan.right, change) : undefined
      return right && { ...plan, right }
    }
    case 'union': {
      const changed = plan.inputs.map((input) => descend(input, change))
      const { here } = change
      if (here ? !changed.some(Boolean) : !changed.every(Boolean)) return undefined
      const inputs = plan.inputs.map((input, index) => changed[index] ?? must(here)(input))
      const added = outputOf(must(inputs[0])).filter((attr) => !yields(must(plan.inputs[0]), [attr]))
      return { ...plan, inputs, output: [...plan.output, ...added] }
    }
    default:
      return undefined
  }
}

/** A plan that is one statement and conversions of its columns; the innermost conversion comes first. */
function oneStatement(
  plan: Plan,
  source: string,
  attrs: readonly Attr[],
): { scan: Scan; projects: Project[] } | undefined {
  if (plan.kind === 'scan') {
    return plan.source === source && isPlain(plan) && plan.keys.length === 0 && yields(plan, attrs)
      ? { scan: plan, projects: [] }
      : undefined
  }
  const below = plan.kind === 'project' ? oneStatement(plan.input, source, attrs) : undefined
  return below && { ...below, projects: [...below.projects, plan as Project] }
}

const equalities = (outer: Scan, inner: Scan, on: Pairs): Equalities =>
  on.map(([mine, theirs]) => [columnOf(outer, mine), columnOf(inner, theirs)])

const depthOf = (where: LocalFilter): number =>
  leavesOf<LocalLeaf>(where).reduce(
    (most, leaf) => (leaf.kind === 'exists' ? Math.max(most, 1 + depthOf(leaf.where)) : most),
    0,
  )

function pushExists(input: Plan, where: PlanFilter, planning: Planning): Plan | undefined {
  const atScan = (scan: Scan): Plan | undefined => {
    const inner = (leaf: WhereLeaf): Scan | undefined =>
      leaf.kind === 'exists' ? oneStatement(leaf.plan, scan.source, innerOf(leaf.on))?.scan : undefined
    const fits = (leaf: WhereLeaf): boolean =>
      isCondition(leaf) || (inner(leaf) !== undefined && !inner(leaf)?.select.joins)
    if (!leavesOf<WhereLeaf>(where).every(fits)) return undefined
    const local = mapLeaves(where, (leaf: WhereLeaf): LocalFilter => {
      if (leaf.kind !== 'exists') return toLocal(scan, leaf.kind === 'keys' ? leaf.test : leaf)
      const other = must(inner(leaf))
      const on = equalities(scan, other, leaf.on)
      return { kind: 'exists', negated: leaf.negated, table: other.select.from, on, where: other.select.where }
    })
    const select = { ...scan.select, where: and([scan.select.where, local]) }
    if (tablesOf(select).length > joinsMax || depthOf(local) > depthMax || !listsFit(local, scan.source, planning))
      return undefined
    return planning.source(scan.source).grade(local) === 'exact' ? accepted({ ...scan, select }, planning) : undefined
  }
  return descend(input, { attrs: attrsIn(where), keepsRows: false, atScan, here: (branch) => filter(branch, where) })
}

/**
 * A filter that passes through a row of the same source on its way to another source. Joining that row brings the
 * rest of the filter to these rows, so that the other source's keys can be sent straight to their statement.
 */
function joinThrough(left: Plan, where: PlanFilter, planning: Planning): Plan | undefined {
  if (!isExists(where) || where.negated || !where.single || where.plan.kind !== 'filter') return undefined
  const { plan, on } = where
  const joined = pushJoin({ kind: 'join', type: 'inner', left, right: plan.input, on, single: true }, planning)
  return joined && filter(joined, plan.where)
}

function pushJoin({ type, left, right, on, single }: JoinNode, planning: Planning): Plan | undefined {
  if (type !== 'left' && type !== 'inner') return undefined
  const atScan = (scan: Scan): Plan | undefined => {
    const other = oneStatement(right, scan.source, innerOf(on))
    if (!other) return undefined
    const { from, where, joins: further = [] } = other.scan.select
    const pairs = equalities(scan, other.scan, on)
    // The other side's own joins can follow an outer join only if they would not have changed its rows.
    const flat =
      type === 'inner' || further.length === 0 || (isAlways(where) && further.every(({ kind }) => kind === 'left'))
    const [whileJoining, afterwards] = type === 'inner' ? [always, where] : [where, always]
    const joins: LocalJoin[] = [
      ...(scan.select.joins ?? []),
      { kind: type, table: from, on: pairs, where: whileJoining },
      ...further,
    ]
    const select = { ...scan.select, joins, where: and([scan.select.where, afterwards]) }
    if (!flat || joins.length > joinsMax || pairs.some(([, column]) => column.table !== from)) return undefined
    const columns = new Map([...scan.columns, ...other.scan.columns])
    const joined = accepted({ ...scan, select, columns, output: [...columns.keys()] }, planning)
    const present = must(on[0])[1]
    return (
      joined &&
      other.projects.reduce<Plan>(
        (input, step) => (type === 'inner' ? { ...step, input } : unlessAbsent(input, step, present)),
        joined,
      )
    )
  }
  return descend(left, { attrs: outerOf(on), keepsRows: type === 'left' && single, atScan })
}

/** A default or a constant must not fill in a row that the outer join did not find. */
function unlessAbsent(input: Plan, node: Project, present: Attr): Project {
  const { type } = node.attr
  const branches = [
    [true, literalOf(type, null)],
    [false, node.expression],
  ] as const
  const isAbsent = callTo(testNull, [columnRef(present)], {})
  return {
    ...node,
    input,
    expression: { kind: 'case', type, input: isAbsent, branches, unmatched: 'is not a boolean' },
  }
}
