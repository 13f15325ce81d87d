/**
 * A `one` relation is declared to match at most one row. Where no key guarantees that, the plan counts the matches of
 * each row that uses the relation, and fails instead of choosing among several.
 */
import {
  type Field,
  type Part,
  type Placement,
  type Predicate,
  type PredicateLeaf,
  type Related,
  type RelatedCount,
  type Relation,
  suppliersOf,
} from '../../catalog/index.ts'
import { callTo, columnRef, defineFunction } from '../../expression/index.ts'
import { EntenteError, quote } from '../../runtime/index.ts'
import { isUniqueIn } from '../../source/index.ts'
import { BadValue, isExactNumber, leavesOf, type TypeName } from '../../values/index.ts'
import type { Attr, LogicalPlan } from '../plan/plan.ts'
import { filter, project } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'

/** How many rows a `one` relation matches; at the end of a path of relations, the greatest such number. Null for none. */
export interface MatchCount {
  readonly relation: Relation
  readonly attr: Attr
}

export const leadsToKey = ({ target, on }: Relation): boolean =>
  target.key.every((field) => on.some(([, theirs]) => theirs === field))

/** Whether this is a `one` relation that neither the target's key nor a unique index limits to one match. */
export function mayBeAmbiguous(relation: Relation, planning: Planning): boolean {
  if (relation.kind !== 'one' || leadsToKey(relation)) return false
  const fields = relation.on.map(([, theirs]) => theirs)
  return !isUniqueAtSource(relation.target.from, fields, planning)
}

/** The leaves of a filter that follow such a relation, themselves or in their own filters. */
export function ambiguousLeaves(where: Predicate, planning: Planning): (Related | RelatedCount)[] {
  return leavesOf<PredicateLeaf>(where)
    .filter((leaf) => leaf.kind === 'related' || leaf.kind === 'count')
    .filter((leaf) => mayBeAmbiguous(leaf.relation, planning) || ambiguousLeaves(leaf.where, planning).length > 0)
}

/** Whether a row that fails the test with all of its matches also fails it with any single one of them. */
export const isMonotone = (leaf: Related | RelatedCount, planning: Planning): boolean =>
  leaf.kind === 'related' &&
  !leaf.negated &&
  ambiguousLeaves(leaf.where, planning).every((inner) => isMonotone(inner, planning))

function isUniqueAtSource(placement: Placement, fields: readonly Field[], planning: Planning): boolean {
  switch (placement.kind) {
    case 'part':
      return hasUniqueIndex(placement, fields, planning)
    case 'replicas':
      return isUniqueAtSource(planning.replicaOf(placement), fields, planning)
    case 'join':
      return placement.members.some((member) => {
        const supplied = fields.filter((field) => suppliersOf(placement, field).includes(member))
        return supplied.length > 0 && isUniqueAtSource(member, supplied, planning)
      })
    // No index spans the members.
    case 'union':
    case 'merge':
      return false
  }
}

function hasUniqueIndex(part: Part, fields: readonly Field[], planning: Planning): boolean {
  const info = planning.table(part)
  if (info instanceof EntenteError || part.unnest) return false
  const mapped = fields.flatMap((field) => {
    const mapping = part.mappings.get(field)?.fitted(info)
    // A strictly monotone conversion keeps distinct values distinct.
    return mapping && mapping.order !== 'none' && !mapping.crosswalk ? mapping.columns : []
  })
  const columns = [...mapped, ...part.fixed.map(({ column }) => column)].filter(({ name, type }) =>
    info.columns.some((stored) => stored.name === name && staysDistinct(stored.type, type)),
  )
  return isUniqueIn(
    info,
    columns.map(({ name }) => name),
  )
}

/** The texts `1` and `01`, for example, are one value when they are read as a number. */
const staysDistinct = (stored: TypeName, read: TypeName): boolean =>
  stored === read || read === 'string' || (isExactNumber(stored) && isExactNumber(read))

const problemOf = ({ owner, name, target }: Relation): string =>
  `${owner.name}.${name} is a "one" relation, but several rows of ${target.name} match`

/** `row` says which row was being read or written. */
export function severalMatches(relation: Relation, row: string): EntenteError {
  const discreet = problemOf(relation)
  const advice = 'Correct the rows, which `entente check --data` lists, or make it a "many" relation'
  return new EntenteError('BAD_SOURCE_VALUE', `${discreet} (for ${row}). ${advice}`, { discreet })
}

/** `assert_single(count, ...key)`: true, unless the count is above 1. `entity` and `key` name the row in the error. */
const singleMatch = defineFunction<{
  readonly relation: Relation
  readonly entity: string
  readonly key: readonly Attr[]
}>({
  name: 'assert_single',
  resultType: ([count]) => (count === 'numeric' ? 'boolean' : undefined),
  implement: ({ relation, entity, key }) => ({
    evaluate(count, ...cells) {
      if (Number(count) <= 1) return true
      const values = cells.map(
        (cell, index) => `${key[index]?.name} = ${quote(cell instanceof BadValue ? cell.stored : cell)}`,
      )
      throw severalMatches(relation, `the ${entity} with ${values.join(', ')}`)
    },
  }),
  trino: ({ text }, { relation }, { sql }) =>
    `if(${sql} > 1, fail(concat(${text(`${problemOf(relation)}: `)}, cast(${sql} as varchar))), true)`,
})

/** Yields the same rows, but fails the run at a row whose count of matches is above 1. */
export function assertSingle(
  input: LogicalPlan,
  { relation, attr }: MatchCount,
  entity: string,
  key: readonly Attr[],
): LogicalPlan {
  const checked: Attr = { name: `single(${relation.name})`, type: 'boolean' }
  const computed = project(
    input,
    checked,
    callTo(singleMatch, [attr, ...key].map(columnRef), { relation, entity, key }),
  )
  // Every row passes this filter. It keeps later passes from dropping the check, or from paging the rows before it.
  return filter(computed, { kind: 'null', ref: checked, negated: true })
}
