/** Replaces each entity by the tables that it is rebuilt from, reading only the parts that hold a wanted field. */
import {
  crosswalkLookup,
  decidingMembers,
  type Field,
  type JoinPlacement,
  type Mapping,
  type MergePlacement,
  type Part,
  type Placement,
  suppliersOf,
} from '../../catalog/index.ts'
import { callTo, coalesce, columnRef, substituteColumns } from '../../expression/index.ts'
import { EntenteError, must } from '../../runtime/index.ts'
import type { Column, Lock, TableRef } from '../../source/index.ts'
import {
  always,
  and,
  type Condition,
  equals,
  isNever,
  leavesOf,
  type RowFilter,
  type Typed,
} from '../../values/index.ts'
import { factsOf, restate } from '../fragments.ts'
import { placeOf } from '../plan/describe.ts'
import type { AggregateCall, Attr, EntityRows, Plan, Scan } from '../plan/plan.ts'
import { attrsIn, bottomUp, empty, filter, freshAttr, project, union, withNulls } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { lookupLock } from './insert-locks.ts'

/** The attribute in which each field is wanted. */
type Wanted = ReadonlyMap<Field, Attr>

export function localise(plan: Plan, planning: Planning): Plan {
  return bottomUp(plan, (node) => (node.kind === 'entity' ? localRows(node, planning) : node))
}

function localRows({ use, where, output, without, lock }: EntityRows, planning: Planning): Plan {
  if (isNever(where)) return empty(output)
  const needed = new Set([...output, ...attrsIn(where)])
  const wanted = new Map([...use.attrs].filter(([, attr]) => needed.has(attr)))
  return filter(new Localiser(planning, use.entity.key, without, lock).rows(use.entity.from, wanted, always), where)
}

const also = (wanted: Wanted, fields: Iterable<Field>): Wanted =>
  new Map([...[...fields].map((field) => [field, freshAttr(field)] as const), ...wanted])

const subset = (wanted: Wanted, keeps: (field: Field) => boolean): Wanted =>
  new Map([...wanted].filter(([field]) => keeps(field)))

class Localiser {
  readonly #planning: Planning
  readonly #key: readonly Field[]
  readonly #without: ReadonlySet<Placement>
  readonly #lock: Lock | undefined

  constructor(planning: Planning, key: readonly Field[], without: ReadonlySet<Placement>, lock: Lock | undefined) {
    this.#lock = lock
    this.#planning = planning
    this.#key = key
    this.#without = without
  }

  rows(placement: Placement, asked: Wanted, outerFacts: RowFilter<Field>): Plan {
    if (this.#without.has(placement)) return empty([...asked.values()])
    const supplied = (field: Field): boolean => placement.fields.has(field)
    const tested = leavesOf<Condition<Field>>(placement.where).map(({ ref }) => ref)
    const wanted = subset(also(asked, tested), supplied)
    const rows = this.#form(placement, wanted, and([outerFacts, factsOf(placement)]))
    const own = filter(
      rows,
      restate(placement.where, (field) => wanted.get(field)),
    )
    return withNulls(own, [...subset(asked, (field) => !supplied(field)).values()])
  }

  #form(placement: Placement, wanted: Wanted, facts: RowFilter<Field>): Plan {
    switch (placement.kind) {
      case 'part':
        return this.#part(placement, wanted, facts)
      case 'union':
        return union(
          placement.members.map((member) => this.rows(member, wanted, facts)),
          [...wanted.values()],
        )
      case 'join':
        return this.#join(placement, also(wanted, this.#key), facts)
      case 'merge':
        return this.#merge(placement, also(wanted, this.#key))
      case 'replicas':
        return this.rows(this.#planning.replicaOf(placement), wanted, facts)
    }
  }

  #join(placement: JoinPlacement, wanted: Wanted, facts: RowFilter<Field>): Plan {
    const ownOf = (member: Placement): Wanted =>
      subset(wanted, (field) => suppliersOf(placement, field).includes(member))
    const first = must(decidingMembers(placement)[0])
    const others = placement.members.filter((member) => member !== first)
    return others.reduce<Plan>(
      (left, member) => {
        if (ownOf(member).size === 0) {
          this.#planning.skipped(member, 'it holds no wanted field')
          return left
        }
        const own = also(ownOf(member), this.#key)
        const on = this.#key.map((field) => [must(wanted.get(field)), must(own.get(field))] as const)
        return {
          kind: 'join',
          type: 'left',
          left,
          right: this.rows(member, own, always),
          on,
          single: true,
          reversible: true,
        }
      },
      this.rows(first, ownOf(first), facts),
    )
  }

  /** A full outer join, as a union and a grouping by key. Each member's fields get their own attributes, to be coalesced. */
  #merge(placement: MergePlacement, wanted: Wanted): Plan {
    const members = decidingMembers(placement)
    const key = subset(wanted, (field) => this.#key.includes(field))
    const fields = [...wanted.keys()].filter((field) => !key.has(field))
    const owns = members.map((member) =>
      also(
        new Map(),
        fields.filter((field) => suppliersOf(placement, field).includes(member)),
      ),
    )
    const all = owns.flatMap((own) => [...own.values()])
    const branches = members.map((member, index) => {
      const own = must(owns[index])
      const others = all.filter((attr) => ![...own.values()].includes(attr))
      return withNulls(this.rows(member, new Map([...key, ...own]), always), others)
    })
    const aggregates = new Map(
      all.map((attr): [Attr, AggregateCall] => [attr, { attr: freshAttr(attr), fn: 'any', of: [attr] }]),
    )
    const keys = [...key.values()]
    const merged: Plan = {
      kind: 'group',
      input: union(branches, [...keys, ...all]),
      keys,
      aggregates: [...aggregates.values()],
    }
    return fields.reduce<Plan>((input, field) => {
      const from = owns.flatMap((own) => aggregates.get(own.get(field) as Attr)?.attr ?? [])
      return project(input, must(wanted.get(field)), callTo(coalesce, from.map(columnRef), { type: field.type }))
    }, merged)
  }

  #part(part: Part, wanted: Wanted, facts: RowFilter<Field>): Plan {
    const info = this.#planning.table(part)
    if (info instanceof EntenteError) return { kind: 'empty', output: [...wanted.values()], error: info }
    const table: TableRef = { info, unnest: part.unnest }
    const columns = new Map<Attr, Column>()
    const read = ({ name, type }: Typed, attr: Attr = { name, type }): Attr => {
      columns.set(attr, { table, name, type })
      return attr
    }
    const fixed = part.fixed.map(({ column, value }) => equals(read(column), value))
    const steps = [...wanted].map(([field, attr]): ((input: Plan) => Plan) => {
      const mapping = must(part.mappings.get(field)).fitted(info)
      const local: Attr = mapping.crosswalk ? { name: field.name, type: 'string' } : attr
      const direct = mapping.expression.kind === 'column'
      const attrs = new Map(mapping.columns.map((column) => [column, read(column, direct ? local : undefined)]))
      const expression = substituteColumns(mapping.expression, (column) => columnRef(must(attrs.get(column))))
      const place = placeOf(part.source, part.table, mapping.columns)
      return (input) => {
        const converted = direct ? input : project(input, local, expression, place)
        return mapping.crosswalk ? this.#crosswalk(converted, local, attr, mapping, place) : converted
      }
    })
    const scan: Scan = {
      kind: 'scan',
      source: part.source,
      select: { from: table, where: always, lock: this.#lock },
      columns,
      keys: [],
      output: [...columns.keys()],
      holds: restate(facts, (field) => wanted.get(field)),
    }
    return steps.reduce((plan, step) => step(plan), filter(scan, ...fixed))
  }

  #crosswalk(left: Plan, local: Attr, attr: Attr, mapping: Mapping, place: string): Plan {
    const crosswalk = must(mapping.crosswalk)
    const { fields, key, from } = crosswalk
    const [listed, global] = [freshAttr(local), freshAttr(attr)]
    const wanted = new Map([
      [must(fields.get('local')), listed],
      [must(fields.get('global')), global],
    ])
    const right = new Localiser(this.#planning, key, new Set(), lookupLock(this.#lock)).rows(from, wanted, always)
    const joined: Plan = {
      kind: 'join',
      type: 'left',
      left,
      right,
      on: [[local, listed]],
      single: true,
      reversible: true,
    }
    return project(joined, attr, callTo(crosswalkLookup, [local, global].map(columnRef), { crosswalk, place }))
  }
}
