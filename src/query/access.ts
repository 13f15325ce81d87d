/** What a role has been granted. The role `undefined` is the admin, who may do everything. */
import type { Caller, Catalog, Entity, Field, GrantAction, Procedure, Relation } from '../catalog/index.ts'

export type Role = Caller['role']

export const admin: Caller = { role: undefined, claims: {} }

export function may(role: Role, action: GrantAction, entity: Entity): boolean {
  return role === undefined || entity.access.get(role)?.[action] !== undefined
}

export function mayUse(role: Role, action: GrantAction, entity: Entity, field: Field): boolean {
  return role === undefined || entity.access.get(role)?.[action]?.fields.has(field) === true
}

export function grantedFields(role: Role, action: GrantAction, entity: Entity): Field[] {
  return [...entity.fields.values()].filter((field) => mayUse(role, action, entity, field))
}

export function seesKey(role: Role, entity: Entity): boolean {
  return entity.key.every((field) => mayUse(role, 'select', entity, field))
}

export function mayCall(role: Role, { roles }: Procedure): boolean {
  return role === undefined || roles.has(role)
}

export function hasGrants(role: Role, { entities, procedures }: Catalog): boolean {
  return (
    role === undefined ||
    [...entities.values()].some((entity) => entity.access.has(role)) ||
    [...procedures.values()].some((procedure) => mayCall(role, procedure))
  )
}

export function mayFollow(role: Role, { owner, target }: Relation): boolean {
  return may(role, 'select', owner) && may(role, 'select', target)
}

/** A nested insert fills in the fields that link its rows, so the role must be allowed to write them itself. */
export function mayNest(role: Role, { kind, owner, target, on }: Relation): boolean {
  const fillsTarget = kind === 'many' || on.every(([mine]) => owner.key.includes(mine))
  return (
    may(role, 'insert', target) &&
    on.every(
      ([mine, theirs]) =>
        (kind === 'many' || mayUse(role, 'insert', owner, mine) || (fillsTarget && mine.generated)) &&
        (!fillsTarget || mayUse(role, 'insert', target, theirs)),
    )
  )
}

/** What `on_conflict` may name: the key, and each `unique` rule over fields that the role knows of. */
export function constraintsOf(role: Role, entity: Entity): Map<string, readonly Field[]> {
  const known = (field: Field): boolean =>
    mayUse(role, 'insert', entity, field) || mayUse(role, 'select', entity, field)
  const constraints = new Map([[`${entity.name}_pkey`, entity.key]])
  for (const rule of entity.rules) {
    if (rule.kind === 'unique' && rule.fields.every(known)) constraints.set(rule.name, rule.fields)
  }
  return constraints
}
