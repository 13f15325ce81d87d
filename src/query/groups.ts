/** The arguments of `_groups`, whose `having` and `order_by` mirror its result. */
import { type Entity, readComparisons, readLogic } from '../catalog/index.ts'
import { badInput, unknownName } from '../runtime/index.ts'
import { always, and, type Filter } from '../values/index.ts'
import { readPage } from './arguments.ts'
import { readMeasures } from './measures.ts'
import { readOrderTerm, readThroughRelations, termName, withoutRepeats } from './order.ts'
import type { FieldTerm, GroupCondition, Grouping, Measure } from './query.ts'
import { givenMembers, isAbsent, type PlainObject, type RequestScope, readField, readList } from './scope.ts'

type GroupTerm = FieldTerm | Measure
type LeafReader<T> = (term: GroupTerm, input: unknown, path: string) => T

const nameOf = (term: GroupTerm): string => (term.kind === 'field' ? termName(term) : term.name)

/** `keys` are by `termName`. */
export function readGrouping(
  entity: Entity,
  keys: ReadonlyMap<string, FieldTerm>,
  args: PlainObject,
  scope: RequestScope,
): Grouping {
  const readSide = <T>(side: string, input: unknown, path: string, readLeaf: LeafReader<T>): T[] => {
    if (side === 'aggregate') return readMeasures(entity, input, `${path}.aggregate`, scope, readLeaf)
    if (side !== 'key') throw badInput(path, unknownName('member', side, ['key', 'aggregate']))
    return readThroughRelations(entity, input, `${path}.key`, scope, (owner, name, member, hops, at) => {
      const field = readField(owner, name, 'select', at, scope)
      const key = keys.get(termName({ kind: 'field', path: hops, field }))
      if (!key) throw badInput(`${at}.${name}`, 'is no part of the grouping; select it under key')
      return [readLeaf(key, member, `${at}.${name}`)]
    })
  }

  const readTest: LeafReader<Filter<GroupCondition>> = (term, input, path) => {
    const ref = term.kind === 'field' ? { ...term, name: termName(term), type: term.field.type } : term
    return readComparisons(ref, input, path, scope.filterOptions)
  }
  scope.budget.newFilter()
  const havingPath = `${entity.name}_groups.having`
  const having = isAbsent(args.having)
    ? always
    : readLogic<GroupCondition>(args.having, havingPath, scope.filterOptions, (side, member) =>
        and(readSide(side, member, havingPath, readTest)),
      )

  const orderPath = `${entity.name}_groups.order_by`
  const order = readList(args.order_by, orderPath, scope)
    .flatMap((element) => givenMembers(element, orderPath))
    .flatMap(([side, member]) => readSide(side, member, orderPath, readOrderTerm<GroupTerm>))

  return {
    keys: [...keys.values()],
    having,
    order: withoutRepeats(order, scope, nameOf),
    ...readPage(entity, args, scope),
  }
}
