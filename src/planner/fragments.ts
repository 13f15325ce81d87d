/** Reasoning about horizontal fragments, from the predicates, constants and `follows` in the federation file. */
import type { Field, Placement, Relation } from '../catalog/index.ts'
import { must, perObject } from '../runtime/index.ts'
import { always, and, type Condition, equals, mapLeaves, type RowFilter } from '../values/index.ts'

/** A horizontal piece of an entity: the forms from its `from` down to a member of its innermost union. */
export type Lineage = readonly Placement[]

const membersOf = (placement: Placement): readonly Placement[] => (placement.kind === 'part' ? [] : placement.members)

/** The pieces that the rows are divided into: each row is in exactly one. */
export function piecesOf(placement: Placement, without: ReadonlySet<Placement>): Lineage[] {
  if (without.has(placement)) return []
  if (placement.kind !== 'union' && placement.kind !== 'join') return [[placement]]
  const deciding = placement.kind === 'union' ? placement.members : placement.members.slice(0, 1)
  return deciding.flatMap((member) => piecesOf(member, without)).map((lineage) => [placement, ...lineage])
}

export function lineageOf(root: Placement, placement: Placement): Lineage | undefined {
  if (root === placement) return [root]
  for (const member of membersOf(root)) {
    const lineage = lineageOf(member, placement)
    if (lineage) return [root, ...lineage]
  }
  return undefined
}

/** Whether the two go through different members of one union, and so share no row. */
export function apart(a: Lineage, b: Lineage): boolean {
  const fork = a.findIndex((placement, depth) => placement !== b[depth])
  return fork > 0 && fork < b.length && a[fork - 1]?.kind === 'union'
}

/** Rewrites a filter onto what `map` gives for its fields. A condition on an unmapped field becomes true. */
export function restate<From extends Field, To extends Pick<Field, 'name' | 'type'>>(
  filter: RowFilter<From>,
  map: (field: From) => To | undefined,
): RowFilter<To> {
  return mapLeaves(filter, (condition: Condition<From>): RowFilter<To> => {
    const ref = map(condition.ref)
    return ref?.type === condition.ref.type ? { ...condition, ref } : always
  })
}

/** What a placement's rows satisfy: its predicate, its constants, and the followed fragment's predicate on the join fields. */
export const factsOf = perObject(
  (placement: Placement): RowFilter<Field> => and([placement.where, ...constantsOf(placement), inherited(placement)]),
)

function constantsOf(placement: Placement): RowFilter<Field>[] {
  if (placement.kind !== 'part') return []
  return [...placement.mappings].flatMap(([field, { expression }]) =>
    expression.kind === 'literal' ? [equals(field, expression.value)] : [],
  )
}

function inherited({ follows }: Placement): RowFilter<Field> {
  if (!follows) return always
  const { relation, fragment } = follows
  const parents = must(lineageOf(relation.target.from, fragment)).map(({ where }) => where)
  return restate(and(parents), (field) => relation.on.find(([, theirs]) => theirs === field)?.[0])
}

/** Whether the relations join the same fields, in the same direction or, if `reversed`, in opposite ones. */
export function sameLink(a: Relation, b: Relation, reversed: boolean): boolean {
  const same = ([mine, theirs]: readonly Field[]): boolean =>
    b.on.some((pair) => pair[Number(reversed)] === mine && pair[Number(!reversed)] === theirs)
  return a.on.length === b.on.length && a.on.every(same)
}
