/**
 * The rules by which an entity's rows are rebuilt from its parts. The planner turns them into joins, unions and
 * groupings. A write applies them to the stored rows that it has locked. So both see the same row.
 *
 * | form | a row exists if | a field comes from |
 * |---|---|---|
 * | `union` | one member has it | that member |
 * | `join` | the first member has it | the first member that stores the field |
 * | `merge` | any member has it | the first member in which the field is not null |
 * | `replicas` | the first member in use has it | that member |
 */
import { defineFunction, exactly } from '../expression/index.ts'
import { BadValue, type Cell, placed } from '../values/index.ts'
import type { Entity, Field, Part, Placement } from './model.ts'

export type CompositePlacement = Exclude<Placement, Part>

/** The members that decide which rows exist: a row does if any of them has it. */
export const decidingMembers = ({ kind, members }: CompositePlacement): readonly Placement[] =>
  kind === 'join' || kind === 'replicas' ? members.slice(0, 1) : members

/** The members that a field comes from, in order: a row takes the first value that is not null. */
export function suppliersOf(placement: CompositePlacement, field: Field): readonly Placement[] {
  const members = placement.kind === 'join' ? placement.members : decidingMembers(placement)
  const storing = members.filter(({ fields }) => fields.has(field))
  return placement.kind === 'join' ? storing.slice(0, 1) : storing
}

/** The global key for a stored one, given what the crosswalk table lists for it. */
export function throughCrosswalk(crosswalk: Entity, stored: Cell, listed: Cell): Cell {
  if (listed !== null || stored === null || stored instanceof BadValue) return listed ?? stored
  return new BadValue(String(stored), notListedIn(crosswalk))
}

const notListedIn = ({ from }: Entity): string => `is not in the crosswalk ${from.name}`

/** `throughCrosswalk(stored, listed)` as a function for plans. `place` says where the stored key is. */
export const crosswalkLookup = defineFunction<{ readonly crosswalk: Entity; readonly place: string }>({
  name: 'crosswalk',
  resultType: ([stored, listed]) => (stored === 'string' ? listed : undefined),
  implement: ({ crosswalk, place }) => ({
    evaluate: (stored, listed) => listed ?? placed(throughCrosswalk(crosswalk, stored, listed), place),
    translate: (condition, stored, listed) =>
      exactly({ ...condition, ref: condition.kind === 'null' ? stored : listed }),
  }),
  trino: ({ fail }, { crosswalk, place }, stored, listed) =>
    `if(${stored.sql} is not null, coalesce(${listed.sql}, ${fail(stored.sql, notListedIn(crosswalk), place)}))`,
})

export function partsOf(placement: Placement): Part[] {
  return placement.kind === 'part' ? [placement] : placement.members.flatMap(partsOf)
}

export const crosswalksOf = ({ mappings }: Part): Entity[] =>
  [...mappings.values()].flatMap(({ crosswalk }) => crosswalk ?? [])

/** Its parts, and those of their crosswalks. */
export function partsBehind(placement: Placement): Part[] {
  return partsOf(placement).flatMap((part) => [part, ...crosswalksOf(part).flatMap(({ from }) => partsBehind(from))])
}
