/** Reads `order_by`. */
import type { Entity, Relation } from '../catalog/index.ts'
import { badInput, limitExceeded, quote, unknownName } from '../runtime/index.ts'
import { always, type Direction } from '../values/index.ts'
import { readMeasures } from './measures.ts'
import type { FieldTerm, Hop, OrderTerm, RelatedMeasure } from './query.ts'
import { givenMembers, type RequestScope, readField, readList } from './scope.ts'

export const directions: ReadonlyMap<string, Direction> = new Map([
  ['asc', { descending: false, nullsFirst: false }],
  ['asc_nulls_first', { descending: false, nullsFirst: true }],
  ['asc_nulls_last', { descending: false, nullsFirst: false }],
  ['desc', { descending: true, nullsFirst: true }],
  ['desc_nulls_first', { descending: true, nullsFirst: true }],
  ['desc_nulls_last', { descending: true, nullsFirst: false }],
])

export function readOrderTerm<Term>(by: Term, input: unknown, path: string): OrderTerm<Term> {
  if (typeof input !== 'string') throw badInput(path, `expected a direction such as "asc", not ${quote(input)}`)
  const direction = directions.get(input)
  if (!direction) throw badInput(path, unknownName('direction', input, directions.keys()))
  return { by, ...direction }
}

export const hopOver = (relation: Relation): Hop => ({ relation, where: always })

/** Equal for terms that name the same field by the same path, as in `customer.state`. */
export function termName({ path, field }: FieldTerm): string {
  return [...path.map((hop) => hop.relation.name), field.name].join('.')
}

type TermReader<T> = (entity: Entity, name: string, input: unknown, hops: readonly Hop[], path: string) => T[]

/** Walks nested objects through `one` relations, and hands every other member to `readMember`. */
export function readThroughRelations<T>(
  root: Entity,
  input: unknown,
  rootPath: string,
  scope: RequestScope,
  readMember: TermReader<T>,
): T[] {
  const walk = (entity: Entity, object: unknown, hops: readonly Hop[], path: string): T[] => {
    if (hops.length > scope.limits.depth) throw limitExceeded(scope.limits, 'depth', `${rootPath} is nested too deeply`)
    return givenMembers(object, path).flatMap(([name, member]) => {
      const relation = entity.relations.get(name)
      return relation?.kind === 'one' && scope.sees(entity, relation)
        ? walk(relation.target, member, [...hops, hopOver(relation)], `${path}.${name}`)
        : readMember(entity, name, member, hops, path)
    })
  }
  return walk(root, input, [], rootPath)
}

/** Terms come in the order in which they are written, also within one object. */
export function readOrder(root: Entity, input: unknown, scope: RequestScope): OrderTerm[] {
  const rootPath = `${root.name}.order_by`
  const readMember: TermReader<OrderTerm> = (entity, name, member, hops, path) => {
    const relation = name.endsWith('_aggregate') && entity.relations.get(name.slice(0, -'_aggregate'.length))
    if (!entity.fields.has(name) && relation && relation.kind === 'many' && scope.sees(entity, relation)) {
      const over = hopOver(relation)
      return readMeasures(relation.target, member, `${path}.${name}`, scope, (measure, direction, at) =>
        readOrderTerm<RelatedMeasure>({ kind: 'related', path: hops, over, measure }, direction, at),
      )
    }
    const field = readField(entity, name, 'select', path, scope)
    return [readOrderTerm<FieldTerm>({ kind: 'field', path: hops, field }, member, `${path}.${name}`)]
  }
  const terms = readList(input, rootPath, scope).flatMap((element) =>
    readThroughRelations(root, element, rootPath, scope, readMember),
  )
  return withoutRepeats(terms, scope, (by) =>
    by.kind === 'field'
      ? termName(by)
      : `${[...by.path, by.over].map((hop) => hop.relation.name).join('.')}.${by.measure.name}`,
  )
}

/** A second term on the same value can never decide anything, and a long list of them would reach the sources. */
export function withoutRepeats<Term>(
  terms: readonly OrderTerm<Term>[],
  scope: RequestScope,
  nameOf: (by: Term) => string,
): OrderTerm<Term>[] {
  scope.budget.values(terms.length)
  const seen = new Set<string>()
  return terms.filter(({ by }) => {
    const name = nameOf(by)
    return !seen.has(name) && seen.add(name)
  })
}
