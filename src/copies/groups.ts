/** The copies that a federation file declares. */
import { type Catalog, type Entity, type Part, type Placement, partsOf, type Replicas } from '../catalog/model.ts'
import { formsOf } from '../transaction/placing.ts'
import { entry } from '../values/collections.ts'
import { EntenteError, must } from '../values/errors.ts'
import { unknownName } from '../values/nearest.ts'

/** One `replicas` form. */
export interface Group {
  readonly entity: Entity
  readonly form: Replicas
  readonly copies: readonly Copy[]
}

export interface Copy {
  readonly group: Group
  readonly form: Placement
  /** Its place among all the copies of the federation. */
  readonly index: number
  readonly sources: readonly string[]
}

export const isFirst = (copy: Copy): boolean => copy === copy.group.copies[0]

export class Groups {
  readonly copies: Copy[] = []
  readonly #byForm = new Map<Placement, Copy>()
  readonly #byPart = new Map<Part, Copy[]>()

  constructor({ entities }: Catalog) {
    for (const entity of entities.values()) {
      for (const form of formsOf(entity.from)) if (form.kind === 'replicas') this.#add(entity, form)
    }
  }

  /** `form` is a member of some `replicas`. */
  copyOf(form: Placement): Copy {
    return must(this.#byForm.get(form), 'a copy')
  }

  groupOf({ members }: Replicas): Group {
    return this.copyOf(must(members[0])).group
  }

  /** The copies that the part belongs to, outermost first. */
  around(part: Part): readonly Copy[] {
    return this.#byPart.get(part) ?? []
  }

  /** As an operator names them. */
  named(entity?: string | null, copy?: string | null): Copy[] {
    const ofEntity = only(this.copies, 'entity with copies', entity, ({ group }) => group.entity.name)
    return only(ofEntity, 'copy', copy, ({ form }) => form.name)
  }

  #add(entity: Entity, form: Replicas): void {
    const copies: Copy[] = []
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

function only(copies: Copy[], what: string, name: string | null | undefined, nameOf: (copy: Copy) => string): Copy[] {
  if (name === undefined || name === null) return copies
  const found = copies.filter((copy) => nameOf(copy) === name)
  if (found.length > 0) return found
  throw new EntenteError('BAD_INPUT', unknownName(what, name, new Set(copies.map(nameOf))))
}
