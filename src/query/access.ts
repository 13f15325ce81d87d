/** What a role has been granted. The role `undefined` is the admin, who may do everything. */

import {
  type Caller,
  type Catalog,
  type Entity,
  type Field,
  type GrantAction,
  isClaim,
  type Predicate,
  type PredicateLeaf,
  type Procedure,
  type Relation,
} from '../catalog/index.ts'
import { entry, hasCode, perObject } from '../runtime/index.ts'
import {
  always,
  ExactNumber,
  isCondition,
  isPlainObject,
  leavesOf,
  literal,
  mapLeaves,
  never,
  type Operand,
  readStored,
  type TypeName,
} from '../values/index.ts'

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

/*
 * A role's row filter may compare with a claim of the caller's token. Where that claim is missing, or is no value
 * of the field's type, the filter admits only the rows that it would admit whatever the claim were.
 */

/** Stands for an unusable claim until `withoutMissingClaims` removes its condition. */
export const missingClaim = literal(null) as Operand<never>

export const namesClaim = (input: unknown): boolean => (Array.isArray(input) ? input.some(isClaim) : isClaim(input))

const namedByRole = perObject((_: Catalog) => new Map<string, Set<string>>())

/** The claims that any of the role's row filters compares with. */
export function claimsNamed(catalog: Catalog, role: Caller['role']): ReadonlySet<string> {
  if (role === undefined) return new Set()
  return entry(namedByRole(catalog), role, () => {
    const grants = [...catalog.entities.values()].flatMap((entity) => Object.values(entity.access.get(role) ?? {}))
    return new Set(grants.flatMap((grant) => claimsIn(grant?.where)))
  })
}

function claimsIn(input: unknown): string[] {
  if (isClaim(input)) return [input.$claim]
  return Array.isArray(input) || isPlainObject(input) ? Object.values(input).flatMap(claimsIn) : []
}

/** The operand's value for this caller, or `undefined` if a claim is unusable. */
export function readClaims<T>(
  input: unknown,
  read: (input: unknown) => T,
  type: TypeName,
  { claims }: Caller,
): T | undefined {
  const fill = (part: unknown): unknown => {
    if (!isClaim(part)) return part
    const claim = Object.hasOwn(claims, part.$claim) ? claims[part.$claim] : undefined
    return Array.isArray(claim) ? claim.map((element) => adapt(type, element)) : adapt(type, claim)
  }
  try {
    return read(Array.isArray(input) ? input.map(fill) : fill(input))
  } catch (error) {
    if (hasCode(error, 'BAD_INPUT')) return undefined
    throw error
  }
}

/** Issuers write ids as text or as numbers, whichever the database has. */
function adapt(type: TypeName, claim: unknown): unknown {
  if (typeof claim === 'string' && (type === 'int' || type === 'float')) return readStored(type, claim)
  const isWhole = Number.isSafeInteger(claim) || claim instanceof ExactNumber
  return type === 'string' && isWhole ? String(claim) : (claim ?? null)
}

/** `admits`: whether more rows here mean more rows in the whole filter. Under "no related row", they mean fewer. */
export function withoutMissingClaims(predicate: Predicate, admits = true): Predicate {
  return mapLeaves(predicate, (leaf: PredicateLeaf): Predicate => {
    if (leaf.kind === 'related') return { ...leaf, where: withoutMissingClaims(leaf.where, admits !== leaf.negated) }
    if (!missesClaim(leaf)) return leaf
    return admits ? never : always
  })
}

function missesClaim(leaf: PredicateLeaf): boolean {
  if (isCondition(leaf)) return leaf.kind !== 'null' && leaf.operand === missingClaim
  const tests = leaf.kind === 'count' ? leavesOf(leaf.test) : []
  return (
    tests.some((test) => test.kind !== 'null' && test.operand === missingClaim) ||
    leavesOf(leaf.where).some(missesClaim)
  )
}
