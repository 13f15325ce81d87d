/** The copies that a federation file declares. */
import {
  type Catalog,
  type Entity,
  type Part,
  type Placement,
  partsOf,
  type ReplicasPlacement,
} from '../catalog/index.ts'
import { EntenteError, entry, must, unknownName } from '../runtime/index.ts'
import { formsOf, pathTo } from '../storage/index.ts'
import { isAlways } from '../values/index.ts'

/** One `replicas` form. */
export interface ReplicaGroup {
  readonly entity: Entity
  readonly form: ReplicasPlacement
  readonly copies: readonly Replica[]
}

export interface Replica {
  readonly group: ReplicaGroup
  readonly form: Placement
  /** Its place among all the copies of the federation. */
  readonly index: number
  readonly sources: readonly string[]
}

export const isFirst = (copy: Replica): boolean => copy === copy.group.copies[0]

/** Whether the other copies are always made from this one. */
export const isLeader = (copy: Replica): boolean =>
  isFirst(copy) && (copy.group.form.write === 'primary' || copy.group.form.localWrites)

export class ReplicaGroups {
  readonly copies: Replica[] = []
  readonly #byForm = new Map<Placement, Replica>()
  readonly #byPart = new Map<Part, Replica[]>()

  constructor({ entities }: Catalog) {
    for (const entity of entities.values()) {
      for (const form of formsOf(entity.from)) if (form.kind === 'replicas') this.#add(entity, form)
    }
    this.#refuseSharedTables()
  }

  /** `form` is a member of some `replicas`. */
  copyOf(form: Placement): Replica {
    return must(this.#byForm.get(form), 'a copy')
  }

  groupOf({ members }: ReplicasPlacement): ReplicaGroup {
    return this.copyOf(must(members[0])).group
  }

  /** The copies that the part belongs to, outermost first. */
  enclosing(part: Part): readonly Replica[] {
    return this.#byPart.get(part) ?? []
  }

  /** As an operator names them. */
  named(entity?: string | null, copy?: string | null): Replica[] {
    const ofEntity = only(this.copies, 'entity with copies', entity, ({ group }) => group.entity.name)
    return only(ofEntity, 'copy', copy, ({ form }) => form.name)
  }

  /** A backlog belongs to one entity. Another over the same rows would read a copy without knowing that it is behind. */
  #refuseSharedTables(): void {
    const owners = new Map<string, ReplicaGroup>()
    for (const [part, [copy]] of this.#byPart) {
      const { group } = must(copy)
      if (part.fixed.length > 0 || !pathTo(group.entity.from, part).every(({ where }) => isAlways(where))) continue
      const owner = entry(owners, JSON.stringify([part.source, part.table.schema, part.table.table]), () => group)
      if (owner.entity === group.entity || [owner, group].every(({ form }) => form.write === 'all')) continue
      const problem = `${owner.entity.name} and ${group.entity.name} both have a copy in ${part.source}.${part.table.table}`
      const cure = `give both write: 'all', or let one of them read only the first copy`
      throw new EntenteError(
        'BAD_CONFIG',
        `${problem}, and neither would know what it has missed of the other: ${cure}`,
      )
    }
  }

  #add(entity: Entity, form: ReplicasPlacement): void {
    const copies: Replica[] = []
    const group = { entity, form, copies }
    for (const member of form.members) {
      const parts = partsOf(member)
      const sources = [...new Set(parts.map(({ source }) => source))]
      const copy = { group, form: member, index: this.copies.length, sources }
      copies.push(copy)
      this.copies.push(copy)
      this.#byForm.set(member, copy)
      for (const part of parts) entry(this.#byPart, part, () => []).push(copy)
    }
  }
}

function only(
  copies: Replica[],
  what: string,
  name: string | null | undefined,
  nameOf: (copy: Replica) => string,
): Replica[] {
  if (name === undefined || name === null) return copies
  const found = copies.filter((copy) => nameOf(copy) === name)
  if (found.length > 0) return found
  throw new EntenteError('BAD_INPUT', unknownName(what, name, new Set(copies.map(nameOf))))
}
