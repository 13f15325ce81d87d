/** The replicas that a federation file declares. */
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
  readonly replicas: readonly Replica[]
}

export interface Replica {
  readonly group: ReplicaGroup
  readonly form: Placement
  /** Its place among all the replicas of the federation. */
  readonly index: number
  readonly sources: readonly string[]
}

export const isFirst = (replica: Replica): boolean => replica === replica.group.replicas[0]

/** Whether the other replicas are always made from this one. */
export const isLeader = (replica: Replica): boolean =>
  isFirst(replica) && (replica.group.form.write === 'primary' || replica.group.form.localWrites)

export class ReplicaGroups {
  readonly replicas: Replica[] = []
  readonly #byForm = new Map<Placement, Replica>()
  readonly #byPart = new Map<Part, Replica[]>()

  constructor({ entities }: Catalog) {
    for (const entity of entities.values()) {
      for (const form of formsOf(entity.from)) if (form.kind === 'replicas') this.#add(entity, form)
    }
    this.#refuseSharedTables()
  }

  /** `form` is a member of some `replicas`. */
  replicaOf(form: Placement): Replica {
    return must(this.#byForm.get(form), 'a copy')
  }

  groupOf({ members }: ReplicasPlacement): ReplicaGroup {
    return this.replicaOf(must(members[0])).group
  }

  /** The replicas that the part belongs to, outermost first. */
  enclosing(part: Part): readonly Replica[] {
    return this.#byPart.get(part) ?? []
  }

  /** As an operator names them. */
  named(entity?: string | null, replica?: string | null): Replica[] {
    const ofEntity = only(this.replicas, 'entity with copies', entity, ({ group }) => group.entity.name)
    return only(ofEntity, 'copy', replica, ({ form }) => form.name)
  }

  /** A backlog belongs to one entity. Another over the same rows would read a replica without knowing that it is behind. */
  #refuseSharedTables(): void {
    const owners = new Map<string, ReplicaGroup>()
    for (const [part, [replica]] of this.#byPart) {
      const { group } = must(replica)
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
    const replicas: Replica[] = []
    const group = { entity, form, replicas }
    for (const member of form.members) {
      const parts = partsOf(member)
      const sources = [...new Set(parts.map(({ source }) => source))]
      const replica = { group, form: member, index: this.replicas.length, sources }
      replicas.push(replica)
      this.replicas.push(replica)
      this.#byForm.set(member, replica)
      for (const part of parts) entry(this.#byPart, part, () => []).push(replica)
    }
  }
}

function only(
  replicas: Replica[],
  what: string,
  name: string | null | undefined,
  nameOf: (replica: Replica) => string,
): Replica[] {
  if (name === undefined || name === null) return replicas
  const found = replicas.filter((replica) => nameOf(replica) === name)
  if (found.length > 0) return found
  throw new EntenteError('BAD_INPUT', unknownName(what, name, new Set(replicas.map(nameOf))))
}
