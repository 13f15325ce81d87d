/**
 * Leaves out the fragments that cannot hold a wanted row: those that contradict the filter, with this run's
 * parameters, and those whose rows cannot be related to the fragments that are left of the parent.
 */
import type { Field, Placement } from '../../catalog/index.ts'
import {
  always,
  and,
  bind,
  type Condition,
  leavesOf,
  mapLeaves,
  or,
  type RowFilter,
  satisfiable,
} from '../../values/index.ts'
import { apart, factsOf, type Lineage, lineageOf, piecesOf, restate, sameLink } from '../fragments.ts'
import type { Attr, EntityRows, EntityUse, Plan } from '../plan/plan.ts'
import { mapInputs } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { conditionsOf } from './simplify.ts'

/** For each use of an entity, the horizontal fragments that were not pruned. */
export type Remaining = Map<EntityUse, readonly Lineage[]>

export function pruneFragments(plan: Plan, planning: Planning, remaining: Remaining): Plan {
  const pruned = plan.kind === 'entity' ? { ...plan, without: needless(plan, planning, remaining) } : plan
  if (pruned.kind === 'entity') remaining.set(pruned.use, piecesOf(pruned.use.entity.from, pruned.without))
  return mapInputs(pruned, (input) => pruneFragments(input, planning, remaining))
}

function needless(
  { use, where, without: before }: EntityRows,
  planning: Planning,
  remaining: Remaining,
): Set<Placement> {
  const without = new Set(before)
  const keyNames = new Set(use.entity.key.map((field) => field.name))
  const parents = use.via && remaining.get(use.via.parent)

  function skip(placement: Placement, reason: string): void {
    without.add(placement)
    planning.skipped(placement, reason)
  }

  function visit(lineage: Lineage, wanted: RowFilter<Attr>, facts: RowFilter<Field>, merged: boolean): void {
    const placement = lineage.at(-1) as Placement
    if (without.has(placement)) return
    const known = and([facts, factsOf(placement)])
    if (contradicts(wanted, known, lineage.length === 1, planning)) {
      skip(placement, 'it contradicts the filter')
    } else if (!merged && parents?.every((parent) => unrelated(use, parent, lineage, known))) {
      skip(placement, 'its rows relate to none of the wanted ones')
    } else if (placement.kind === 'merge') {
      // A member's own values need not be the merged ones; only the key is common to both.
      const onKey = weaken(and([wanted, known]), ({ ref }) => keyNames.has(ref.name))
      for (const member of placement.members) visit([...lineage, member], onKey, always, true)
    } else if (placement.kind === 'join') {
      const [first, ...others] = placement.members as [Placement, ...Placement[]]
      visit([...lineage, first], wanted, known, merged)
      const rows = and([wanted, known, or(piecesOf(first, without).map((piece) => and(piece.map(factsOf))))])
      for (const member of others) {
        // Leaving out a later member makes its fields null, which must not let a row pass.
        const own = new Set([...member.fields].filter((field) => !first.fields.has(field)).map(({ name }) => name))
        visit(
          [...lineage, member],
          weaken(rows, (test) => !own.has(test.ref.name) || !admitsNull(test)),
          always,
          merged,
        )
      }
    } else if (placement.kind !== 'part') {
      for (const member of placement.members) visit([...lineage, member], wanted, known, merged)
    }
  }

  visit([use.entity.from], conditionsOf(where), always, false)
  return without
}

export const admitsNull = (test: Condition<Attr>): boolean =>
  (test.kind === 'null' && !test.negated) || (test.kind === 'in' && test.negated)

const weaken = (filter: RowFilter<Attr>, keeps: (test: Condition<Attr>) => boolean): RowFilter<Attr> =>
  mapLeaves(filter, (test: Condition<Attr>): RowFilter<Attr> => (keeps(test) ? test : always))

function contradicts(wanted: RowFilter<Attr>, facts: RowFilter<Field>, whole: boolean, planning: Planning): boolean {
  const tests = leavesOf<Condition<Attr>>(wanted)
  const mentions = new Map<string, number>()
  for (const { ref } of tests) mentions.set(ref.name, (mentions.get(ref.name) ?? 0) + 1)
  const placing = new Set(leavesOf<Condition<Attr>>(facts).map(({ ref }) => ref.name))
  const matters = (test: Condition<Attr>): boolean =>
    placing.has(test.ref.name) || (whole && test.kind === 'in') || (mentions.get(test.ref.name) ?? 0) > 1
  const both = and<Condition<Attr>>([weaken(wanted, matters), facts])
  const varies = tests.some((test) => matters(test) && test.kind !== 'null' && test.operand.kind !== 'literal')
  return varies ? planning.decide((params) => !satisfiable(bind(both, params))) : !satisfiable(both)
}

function unrelated({ entity, via }: EntityUse, parent: Lineage, child: Lineage, facts: RowFilter<Field>): boolean {
  if (!via) return false
  const { relation } = via
  const followsOther = (follower: Lineage, root: Placement, leader: Lineage, reversed: boolean): boolean =>
    follower.some(
      ({ follows }) =>
        follows &&
        sameLink(follows.relation, relation, reversed) &&
        apart(lineageOf(root, follows.fragment) ?? [], leader),
    )
  const linked = restate(and(parent.map(factsOf)), (field) => relation.on.find(([mine]) => mine === field)?.[1])
  return (
    followsOther(child, relation.owner.from, parent, true) ||
    followsOther(parent, entity.from, child, false) ||
    !satisfiable(and([linked, facts]))
  )
}
