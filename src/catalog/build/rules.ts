/** An entity's integrity rules and its grants to roles. */
import type { Limits } from '../../runtime/index.ts'
import { isPlainObject, literal, param } from '../../values/index.ts'
import { allNamed, type ConfigPath, ConfigProblem, withinPath } from '../config/problem.ts'
import type { EntitySpec, RuleSpec } from '../config/schema.ts'
import type { Entity, Grant, GrantAction, Grants, Rule } from '../model.ts'
import { readWhere, type WhereOptions } from '../where.ts'

export function buildRule(name: string, spec: RuleSpec, entity: Entity, limits: Limits, path: ConfigPath): Rule {
  const { check, unique, transition, assert, deferred = false, message } = spec
  const common = { name, deferred, message }
  const oneKind = new ConfigProblem(path, 'needs just one of "check", "unique", "transition" and "assert"')
  if ([check, unique, transition, assert].filter(Boolean).length > 1) throw oneKind
  if (name === `${entity.name}_pkey`) throw new ConfigProblem(path, "this is the name of the key's constraint")
  if (unique)
    return { ...common, kind: 'unique', fields: allNamed(entity.fields, 'field', unique, [...path, 'unique']) }
  if (transition) return { ...common, kind: 'transition', allows: transition }
  if (assert) return { ...common, kind: 'assert', holds: assert }
  if (!check) throw oneKind
  const predicate = withinPath([...path, 'check'], () => readWhere(entity, check, { limits, forWrite: true }))
  return { ...common, kind: 'check', predicate }
}

export const isClaim = (input: unknown): input is { $claim: string } =>
  isPlainObject(input) && typeof input.$claim === 'string' && Object.keys(input).length === 1

/** Checks the operands of a grant's filter, except `$claim`s, whose values are known only for a request. */
const besideClaims: WhereOptions['operand'] = (input, read) => {
  if (isClaim(input)) return param(0)
  return literal(read(Array.isArray(input) ? input.filter((element) => !isClaim(element)) : input))
}

type GrantsSpec = NonNullable<EntitySpec['access']>[string]

export function buildGrants(spec: GrantsSpec, entity: Entity, limits: Limits, path: ConfigPath): Grants {
  const grants: Partial<Record<GrantAction, Grant>> = {}
  for (const action of ['select', 'insert', 'update', 'delete'] as const) {
    if (!spec[action]) continue
    const { fields = [...entity.fields.keys()], where = {} } = spec[action]
    const at = [...path, action]
    if (action === 'delete' && spec.delete?.fields)
      throw new ConfigProblem([...at, 'fields'], 'a delete takes whole rows')
    if (action !== 'delete' && fields.length === 0) throw new ConfigProblem([...at, 'fields'], 'must not be empty')
    withinPath([...at, 'where'], () => readWhere(entity, where, { limits, forWrite: true, operand: besideClaims }))
    grants[action] = { fields: new Set(allNamed(entity.fields, 'field', fields, [...at, 'fields'])), where }
  }
  return grants
}
