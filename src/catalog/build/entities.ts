/** Builds the entities in several passes, because relations, `follows` and filters refer from one entity to another. */
import { perObject, quote } from '../../runtime/index.ts'
import { isNumeric, isTemporal, scaleOf, type TypeName } from '../../values/index.ts'
import { allNamed, type ConfigPath, ConfigProblem, configValueAt, named } from '../config/problem.ts'
import type { EntitySpec, FieldSpec, RelationSpec } from '../config/schema.ts'
import type { Entity, Field, Grants, Placement, Relation, Rule } from '../model.ts'
import { logicalNames } from '../where.ts'
import { type PendingFollows, PlacementBuilder, type PlacementContext } from './placement.ts'
import { buildGrants, buildRule } from './rules.ts'

interface Draft extends Entity {
  readonly relations: Map<string, Relation>
  readonly incoming: Relation[]
  readonly rules: Rule[]
  readonly access: Map<string, Grants>
}

export function buildEntities(specs: Record<string, EntitySpec>, surroundings: PlacementContext): Map<string, Entity> {
  const drafts = Object.entries(specs).map(([name, spec]) => {
    const path = ['entities', name]
    return { spec, path, ...draftEntity(name, spec, path, surroundings) }
  })
  const entities = new Map(drafts.map(({ entity }) => [entity.name, entity]))
  for (const { entity, spec, path } of drafts) {
    for (const [name, given] of Object.entries(spec.relations ?? {})) {
      const relation = buildRelation(name, given, entity, entities, [...path, 'relations', name])
      entity.relations.set(name, relation)
      entities.get(relation.target.name)?.incoming.push(relation)
    }
  }
  for (const { entity, spec, path, followings } of drafts) {
    follow(entity, followings)
    for (const [name, rule] of Object.entries(spec.rules ?? {})) {
      entity.rules.push(buildRule(name, rule, entity, surroundings.limits, [...path, 'rules', name]))
    }
    for (const [role, grants] of Object.entries(spec.access ?? {})) {
      entity.access.set(role, buildGrants(grants, entity, surroundings.limits, [...path, 'access', role]))
    }
  }
  for (const { entity, path } of drafts) {
    for (const relation of entity.relations.values()) checkEnforceable(relation, [...path, 'relations', relation.name])
  }
  return entities
}

function draftEntity(name: string, spec: EntitySpec, path: ConfigPath, surroundings: PlacementContext) {
  const fields = new Map<string, Field>()
  for (const [fieldName, field] of Object.entries(spec.fields)) {
    const at = [...path, 'fields', fieldName]
    if (logicalNames.includes(fieldName)) throw new ConfigProblem(at, 'filters use this name')
    fields.set(fieldName, buildField(fieldName, field, at))
  }
  const key = allNamed(fields, 'field', spec.key, [...path, 'key'])
  const nullable = key.find((field) => field.nullable)
  if (nullable)
    throw new ConfigProblem([...path, 'fields', nullable.name], 'is part of the key, so it cannot be nullable')
  const builder = new PlacementBuilder({ name, fields, key }, surroundings)
  const entity: Draft = {
    name,
    description: spec.description,
    fields,
    key,
    from: builder.build(spec.from, [...path, 'from']),
    relations: new Map(),
    incoming: [],
    rules: [],
    access: new Map(),
  }
  return { entity, followings: builder.followings }
}

function buildRelation(
  name: string,
  spec: RelationSpec,
  owner: Entity,
  entities: ReadonlyMap<string, Entity>,
  path: ConfigPath,
): Relation {
  if (owner.fields.has(name)) throw new ConfigProblem(path, 'a field has this name too')
  if (logicalNames.includes(name)) throw new ConfigProblem(path, 'filters use this name')
  if ((spec.one === undefined) === (spec.many === undefined))
    throw new ConfigProblem(path, 'needs either "one" or "many"')
  const kind = spec.one === undefined ? 'many' : 'one'
  const aggregate = `${name}_aggregate`
  if (kind === 'many' && owner.fields.has(aggregate))
    throw new ConfigProblem(path, `its aggregate would hide the field ${aggregate}`)
  const target = named(entities, 'entity', spec[kind] ?? '', [...path, kind])
  const on = Object.entries(spec.on).map(([myName, theirName]) => {
    const at = [...path, 'on', myName]
    const mine = named(owner.fields, `field of ${owner.name}`, myName, at)
    const theirs = named(target.fields, `field of ${target.name}`, theirName, at)
    if (!comparable(mine.type, theirs.type)) {
      throw new ConfigProblem(
        at,
        `the type ${mine.type} never equals ${target.name}.${theirName}, of type ${theirs.type}`,
      )
    }
    return [mine, theirs] as const
  })
  if (on.length === 0) throw new ConfigProblem([...path, 'on'], 'must not be empty')
  if (spec.enforce && kind === 'many')
    throw new ConfigProblem([...path, 'enforce'], 'belongs on the "one" side of a relation')
  if (spec.onDelete && !spec.enforce) throw new ConfigProblem([...path, 'onDelete'], 'needs "enforce: true"')
  return { name, kind, owner, target, on, onDelete: spec.enforce ? (spec.onDelete ?? 'restrict') : undefined }
}

export function comparable(a: TypeName, b: TypeName): boolean {
  return a === b || [a, b].includes('string') || [a, b].every(isNumeric) || [a, b].every(isTemporal)
}

function checkEnforceable({ onDelete, on, target }: Relation, path: ConfigPath): void {
  if (!onDelete) return
  const required = on.find(([mine]) => !mine.nullable)
  if (onDelete === 'set_null' && required)
    throw new ConfigProblem([...path, 'onDelete'], `${required[0].name} is not nullable`)
  const theirs = on.map(([, field]) => field)
  const identifying = [target.key, ...target.rules.flatMap((rule) => (rule.kind === 'unique' ? [rule.fields] : []))]
  if (!identifying.some((fields) => fields.every((field) => theirs.includes(field)))) {
    throw new ConfigProblem(
      [...path, 'on'],
      `an enforced relation must reach the key of ${target.name}, or one of its "unique" rules`,
    )
  }
}

function follow(entity: Entity, followings: readonly PendingFollows[]): void {
  const fragmentsOf = perObject(({ from }: Entity) => new Map(placementsIn(from).map((each) => [each.name, each])))
  const leadsBack = perObject((parent: Entity) => leadsTo(parent, entity))
  for (const { placement, path, ...names } of followings) {
    const relation = named(entity.relations, 'relation', names.relation, [...path, 'relation'])
    const { name, kind, target } = relation
    if (kind !== 'one') throw new ConfigProblem([...path, 'relation'], `${quote(name)} must be a "one" relation`)
    const fragment = named(fragmentsOf(target), `fragment of ${target.name}`, names.fragment, [...path, 'fragment'])
    if (leadsBack(target)) throw new ConfigProblem(path, `${entity.name} would follow itself`)
    Object.assign(placement, { follows: { relation, fragment } })
  }
}

const placementsIn = (placement: Placement): Placement[] =>
  placement.kind === 'part' ? [placement] : [placement, ...placement.members.flatMap(placementsIn)]

function leadsTo(start: Entity, goal: Entity): boolean {
  const parents = new Set(placementsIn(start.from).flatMap(({ follows }) => follows?.relation.target ?? []))
  return start === goal || [...parents].some((parent) => leadsTo(parent, goal))
}

export function buildField(name: string, given: FieldSpec, path: ConfigPath): Field {
  const spec = typeof given === 'string' ? { type: given } : given
  const { scale, values, description, generated = false } = spec
  const type = spec.type.replace('?', '') as TypeName
  const nullable = spec.nullable ?? spec.type.endsWith('?')
  const refuse = (key: string, problem: string): never => {
    throw new ConfigProblem([...path, key], problem)
  }
  if (!nullable && spec.type.endsWith('?')) refuse('nullable', `contradicts the type "${spec.type}"`)
  if (scale !== undefined && type !== 'numeric') refuse('scale', `applies to a numeric, not to the type ${type}`)
  if (values && type !== 'string') refuse('values', `applies to a string, not to the type ${type}`)
  const field = { name, type, nullable, scale, values, generated, description }
  if (spec.default === undefined) return field

  const value = configValueAt([...path, 'default'], field, spec.default)
  if (generated) refuse('default', 'cannot go with "generated"')
  if (value === null && !nullable) refuse('default', 'is null, but the field is not nullable')
  if (typeof value === 'string' && values?.includes(value) === false)
    refuse('default', `${quote(value)} is not among "values"`)
  if (typeof value === 'string' && scaleOf(value) > (scale ?? Infinity))
    refuse('default', `has more than ${scale} decimals`)
  return { ...field, default: value }
}
