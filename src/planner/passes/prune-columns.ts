/** Drops every attribute, projection, aggregate and outer join that nothing above reads. */
import { columnsRead } from '../../expression/index.ts'
import type { Attr, Plan, PlanFilter } from '../plan/plan.ts'
import { attrsIn, innerOf, mapBranches, mapSubplans, outerOf, outputOf, sortedBy } from '../plan/tree.ts'

export function pruneColumns(plan: Plan, wanted: readonly Attr[]): Plan {
  const kept = (attrs: readonly Attr[]): Attr[] => attrs.filter((attr) => wanted.includes(attr))
  const also = (input: Plan, attrs: readonly Attr[] = []): Plan => pruneColumns(input, [...wanted, ...attrs])
  const inner = (where: PlanFilter): PlanFilter =>
    mapSubplans(where, (subplan, { on }) => pruneColumns(subplan, innerOf(on)))
  switch (plan.kind) {
    case 'entity':
      return { ...plan, output: kept(plan.output), where: inner(plan.where) }
    case 'scan':
      // A select that groups all its rows into one needs some aggregate.
      return plan.select.groupBy?.length === 0 ? plan : { ...plan, output: kept(plan.output) }
    case 'empty':
    case 'given':
      return { ...plan, output: kept(plan.output) }
    case 'list':
      return plan
    case 'filter':
      return { ...plan, input: also(plan.input, attrsIn(plan.where)), where: inner(plan.where) }
    case 'project':
      return wanted.includes(plan.attr)
        ? { ...plan, input: also(plan.input, columnsRead(plan.expression)) }
        : also(plan.input)
    case 'union':
      return mapBranches(plan, (input) => also(input), kept(plan.output))
    case 'bind':
      return mapBranches(
        { ...plan, keys: pruneColumns(plan.keys, plan.set.attrs) },
        (input) => also(input),
        kept(plan.output),
      )
    case 'join': {
      const fromRight = plan.type === 'left' || plan.type === 'inner' ? kept(outputOf(plan.right)) : []
      if (plan.type === 'left' && plan.single && fromRight.length === 0) return also(plan.left)
      const right = pruneColumns(plan.right, [...fromRight, ...innerOf(plan.on)])
      return { ...plan, left: also(plan.left, outerOf(plan.on)), right }
    }
    case 'group': {
      const aggregates =
        plan.keys.length === 0 ? plan.aggregates : plan.aggregates.filter(({ attr }) => wanted.includes(attr))
      return {
        ...plan,
        aggregates,
        input: pruneColumns(plan.input, [...plan.keys, ...aggregates.flatMap(({ of }) => of)]),
      }
    }
    case 'sortLimit':
      return { ...plan, input: also(plan.input, [...plan.per, ...sortedBy(plan.order)]) }
    case 'ties':
      return { ...plan, input: also(plan.input, sortedBy(plan.order)) }
    case 'speculate':
      return { ...plan, input: also(plan.input), otherwise: also(plan.otherwise), output: kept(plan.output) }
    case 'lock':
      return { ...plan, input: also(plan.input) }
  }
}
