/** Builds an entity's `from`. */
import { badInput, type Limits, quote, unknownName } from '../../runtime/index.ts'
import {
  always,
  and,
  type Condition,
  type RowFilter,
  satisfiable,
  type TypeName,
  type Value,
} from '../../values/index.ts'
import { allNamed, type ConfigPath, ConfigProblem, configValueAt, named, withinPath } from '../config/problem.ts'
import type { ColumnSpec, PlacementSpec } from '../config/schema.ts'
import { buildMapping } from '../mappings/mapping.ts'
import type { Entity, Field, Mapping, Part, Placement, SourceSettings } from '../model.ts'
import { readComparisons, readLogic } from '../where.ts'
import { declaredOf, findOverlap } from './overlap.ts'

export interface PlacementContext {
  readonly sources: ReadonlyMap<string, SourceSettings>
  readonly limits: Limits
}

/** A `follows` that is resolved later, once every entity's fragments have been built. */
export interface PendingFollows {
  readonly placement: Placement
  readonly relation: string
  readonly fragment: string
  readonly path: ConfigPath
}

type Owner = Pick<Entity, 'name' | 'fields' | 'key'>
type Form = 'union' | 'join' | 'merge' | 'replicas'

const forms: readonly Form[] = ['union', 'join', 'merge', 'replicas']
const partKeys = ['source', 'schema', 'table', 'unnest', 'columns', 'fixed'] as const
const replicaKeys = ['write', 'localWrites'] as const

const listed = (fields: readonly Field[]): string => fields.map(({ name }) => quote(name)).join(', ')

export class PlacementBuilder {
  readonly followings: PendingFollows[] = []
  readonly #owner: Owner
  readonly #surroundings: PlacementContext
  readonly #names = new Set<string>()
  /** The last numeric suffix that was used to make each base name unique. */
  readonly #counts = new Map<string, number>()

  constructor(owner: Owner, surroundings: PlacementContext) {
    this.#owner = owner
    this.#surroundings = surroundings
  }

  build(spec: PlacementSpec, path: ConfigPath): Placement {
    this.#reserveNames(spec, path)
    const placement = this.#placement(spec, path, always)
    const missing = [...this.#owner.fields.values()].filter((field) => !placement.fields.has(field))
    if (missing.length > 0) throw new ConfigProblem(path, `no part supplies ${listed(missing)}`)
    return placement
  }

  #reserveNames(spec: PlacementSpec, path: ConfigPath): void {
    if (spec.name !== undefined) {
      if (this.#names.has(spec.name))
        throw new ConfigProblem([...path, 'name'], `another fragment is named ${quote(spec.name)}`)
      this.#names.add(spec.name)
    }
    for (const form of forms) {
      for (const [index, member] of spec[form]?.entries() ?? []) this.#reserveNames(member, [...path, form, index])
    }
  }

  #freshName(stem: string): string {
    let name = stem
    let count = this.#counts.get(stem) ?? 1
    while (this.#names.has(name)) name = `${stem}#${++count}`
    this.#counts.set(stem, count)
    this.#names.add(name)
    return name
  }

  #placement(spec: PlacementSpec, path: ConfigPath, outer: RowFilter<Field>): Placement {
    const form = forms.find((candidate) => spec[candidate])
    const foreign = [
      ...forms.filter((other) => other !== form),
      ...(form ? partKeys : []),
      ...(form === 'replicas' ? [] : replicaKeys),
    ]
    const misplaced = foreign.find((key) => spec[key] !== undefined)
    if (misplaced) throw new ConfigProblem([...path, misplaced], `cannot go with "${form ?? 'table'}"`)

    const where = this.#where(spec.where, [...path, 'where'])
    const inner = and([outer, where])
    const placement = form ? this.#composite(form, spec, path, where, inner) : this.#part(spec, path, where)
    if (!satisfiable(and([outer, declaredOf(placement)]))) {
      throw new ConfigProblem(
        path,
        'no row can be here: its "where", its constants and the forms round it contradict each other',
      )
    }
    if (spec.follows) this.followings.push({ ...spec.follows, placement, path: [...path, 'follows'] })
    return placement
  }

  #where(input: unknown, path: ConfigPath): RowFilter<Field> {
    if (input === undefined) return always
    const { name, fields } = this.#owner
    const options = { limits: this.#surroundings.limits, forWrite: true }
    return withinPath(path, () =>
      readLogic<Condition<Field>>(input, name, options, (member, comparisons) => {
        const field = fields.get(member)
        if (!field) throw badInput(name, unknownName('field', member, fields.keys()))
        return readComparisons(field, comparisons, `${name}.${member}`, options)
      }),
    )
  }

  #composite(
    kind: Form,
    spec: PlacementSpec,
    path: ConfigPath,
    where: RowFilter<Field>,
    facts: RowFilter<Field>,
  ): Placement {
    const at = [...path, kind]
    const members = (spec[kind] ?? []).map((member, index) => this.#placement(member, [...at, index], facts))
    const fields = new Set(members.flatMap((member) => [...member.fields]))
    if (kind === 'union' || kind === 'replicas') requireFields(members, fields, at)
    if (kind === 'union') refuseOverlap(members, spec.union ?? [], facts, at)
    const name = spec.name ?? this.#freshName(`${kind}(${members.map((member) => member.name).join(', ')})`)
    const common = { name, fields, where, members }
    if (kind !== 'replicas') return { kind, ...common }
    return { kind, ...common, write: spec.write ?? 'all', localWrites: spec.localWrites ?? false }
  }

  #part(spec: PlacementSpec, path: ConfigPath, where: RowFilter<Field>): Part {
    const { source, schema, table, unnest } = spec
    if (source === undefined || table === undefined) {
      throw new ConfigProblem(path, 'needs "source" and "table", or one of "union", "join", "merge" and "replicas"')
    }
    named(this.#surroundings.sources, 'source', source, [...path, 'source'])
    const label = [source, schema, table].filter(Boolean).join('.')
    const mappings = new Map<Field, Mapping>()
    for (const [field, column] of this.#columns(spec.columns, [...path, 'columns'])) {
      const at = [...path, 'columns', field.name]
      if (column.constant === null && this.#owner.key.includes(field))
        throw new ConfigProblem(at, 'a key cannot be null')
      const crosswalk = column.lookup && this.#crosswalk(field, column.lookup, [...at, 'lookup'])
      const what = `${this.#owner.name}.${field.name}`
      mappings.set(field, buildMapping(column, { field, what, table: label, path: at, crosswalk }))
    }
    const missing = this.#owner.key.filter((field) => !mappings.has(field))
    if (missing.length > 0)
      throw new ConfigProblem([...path, 'columns'], `every part holds the key, and this one lacks ${listed(missing)}`)
    return {
      kind: 'part',
      name: spec.name ?? this.#freshName(label),
      fields: new Set(mappings.keys()),
      where,
      source,
      table: schema === undefined ? { table } : { schema, table },
      unnest,
      mappings,
      fixed: fixedColumns(spec.fixed ?? {}, [...mappings.values()], [...path, 'fixed']),
    }
  }

  #columns(columns: PlacementSpec['columns'], path: ConfigPath): [Field, ColumnSpec][] {
    const { fields } = this.#owner
    if (columns === undefined) return [...fields.values()].map((field) => [field, {}])
    if (Array.isArray(columns)) return allNamed(fields, 'field', columns, path).map((field) => [field, {}])
    return Object.entries(columns).map(([name, column]) => [
      named(fields, 'field', name, [...path, name]),
      typeof column === 'string' ? { column } : column,
    ])
  }

  #crosswalk(field: Field, { local, global, ...table }: NonNullable<ColumnSpec['lookup']>, path: ConfigPath): Entity {
    const key: Field = { name: 'local', type: 'string', nullable: false, generated: false }
    const value: Field = { name: 'global', type: field.type, scale: field.scale, nullable: true, generated: false }
    const owner = {
      name: this.#freshName(`${this.#owner.name}.${field.name} (crosswalk)`),
      fields: new Map([key, value].map((member) => [member.name, member])),
      key: [key],
    }
    const from = new PlacementBuilder(owner, this.#surroundings).build({ ...table, columns: { local, global } }, path)
    return { ...owner, from, relations: new Map(), incoming: [], rules: [], access: new Map() }
  }
}

function fixedColumns(fixed: Record<string, Value>, mappings: readonly Mapping[], path: ConfigPath): Part['fixed'] {
  return Object.entries(fixed).map(([name, given]) => {
    if (mappings.some(({ columns }) => columns.some((column) => column.name === name))) {
      throw new ConfigProblem([...path, name], 'a field shows this column; say it with "where"')
    }
    const column = { name, type: typeOf(given) }
    return { column, value: configValueAt([...path, name], column, given) }
  })
}

function typeOf(value: Value): TypeName {
  if (typeof value === 'number') return (value | 0) === value ? 'int' : 'numeric'
  return typeof value === 'boolean' ? 'boolean' : 'string'
}

function requireFields(members: readonly Placement[], fields: ReadonlySet<Field>, path: ConfigPath): void {
  for (const [index, member] of members.entries()) {
    const missing = [...fields].filter((field) => !member.fields.has(field))
    if (missing.length === 0) continue
    const cure = 'give it a column, or { constant: … }, which may be null'
    throw new ConfigProblem(
      [...path, index],
      `${member.name} does not supply ${listed(missing)} as the others do; ${cure}`,
    )
  }
}

function refuseOverlap(
  members: readonly Placement[],
  specs: readonly PlacementSpec[],
  facts: RowFilter<Field>,
  path: ConfigPath,
): void {
  const follows = specs.map((spec) => JSON.stringify(spec.follows ?? null))
  const overlap = findOverlap(members, follows, facts)
  if (!overlap) return
  const { earlier, later, row } = overlap
  const example = Object.entries(row).map(([name, value]) => `${name} = ${quote(value)}`)
  const problem = `the fragments ${earlier.name} and ${later.name} overlap: a row with ${example.join(', ')} fits both`
  throw new ConfigProblem([...path, members.indexOf(later), 'where'], problem)
}
