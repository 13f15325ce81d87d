/** An entity for each table, and two relations for each foreign key. */

import { comparable, type EntityConfig, type FieldConfig, type RelationConfig } from '../../catalog/index.ts'
import { groupBy, must } from '../../runtime/index.ts'
import type { ForeignKey } from '../../source/index.ts'
import { BadValue } from '../../values/index.ts'
import { legal, NameAllocator, nameAll, plural, singular, withoutId } from './names.ts'
import { isUnique, looksUnique, type SampledColumn, type SampledTable } from './tables.ts'

export class DraftEntity {
  /** What the reader of the file should know of it. */
  readonly notes: string[] = []
  readonly proposals: string[] = []
  /** Guessed, if the table has none. */
  readonly key: readonly SampledColumn[]
  readonly #fields: ReadonlyMap<SampledColumn, string>
  readonly #members: NameAllocator
  readonly #relations: [string, RelationConfig][] = []

  constructor(
    readonly name: string,
    readonly table: SampledTable,
  ) {
    const { columns } = table
    this.#fields = nameAll(
      columns,
      (column) => column.name,
      (column) => legal(column.name, `column_${columns.indexOf(column) + 1}`),
    )
    this.#members = new NameAllocator(this.#fields.values())
    this.key = this.usable ? table.key : guessKey(table)
    this.notes.push(...notesOn(this))
  }

  /** A guessed key would give wrong answers if the guess were wrong, so such an entity is only proposed. */
  get usable(): boolean {
    return this.table.key.length > 0
  }

  /** The table's own name, without what tells it from its namesakes. */
  get noun(): string {
    return legal(this.table.info.name.table, this.name)
  }

  field(column: SampledColumn): string {
    return must(this.#fields.get(column))
  }

  /** The name of a `one` relation that starts at these columns. */
  nameLink(columns: readonly SampledColumn[], target: DraftEntity): string {
    const fields = columns.map((column) => this.field(column)).join('_')
    const noun = singular(target.noun)
    const stem = columns.length === 1 ? withoutId(fields) : undefined
    const plain = columns.length > 1 || this.key.includes(must(columns[0]))
    const short = stem ?? (plain ? noun : undefined)
    return this.#members.take([...(short ? [short] : []), `${fields}_${noun}`])
  }

  /** `role` tells apart several ways from one table to another. */
  nameBacklink(owner: DraftEntity, kind: 'one' | 'many', role: string, alone: boolean): string {
    const noun = kind === 'one' ? singular(owner.noun) : plural(owner.noun)
    return this.#members.take([...(alone ? [noun] : []), `${noun}_by_${role}`], kind === 'many' ? ['_aggregate'] : [])
  }

  relate(name: string, relation: RelationConfig): void {
    this.#relations.push([name, relation])
  }

  get config(): EntityConfig {
    const { source, info, columns } = this.table
    const renamed = columns.some((column) => this.field(column) !== column.name)
    const byField = <T>(value: (column: SampledColumn) => T): Record<string, T> =>
      Object.fromEntries(columns.map((column) => [this.field(column), value(column)]))
    return {
      key: this.key.map((column) => this.field(column)),
      fields: byField((column) => fieldOf(column, this.key.includes(column))),
      from: { source: source.name, ...info.name, ...(renamed && { columns: byField(({ name }) => name) }) },
      ...(this.#relations.length > 0 && { relations: Object.fromEntries(this.#relations) }),
    }
  }
}

function fieldOf({ type, nullable, scale, generated, cells }: SampledColumn, inKey: boolean): FieldConfig {
  const declared = !inKey && (nullable || cells.includes(null)) ? (`${type}?` as const) : type
  const more = { ...(type === 'numeric' && scale ? { scale } : {}), ...(generated && { generated }) }
  return Object.keys(more).length > 0 ? { type: declared, ...more } : declared
}

/** One column that is unique in the sample; else the shortest run of first columns that is; else all. */
function guessKey(table: SampledTable): readonly SampledColumn[] {
  const { columns } = table
  const candidates = [...columns.map((column) => [column]), ...columns.map((_, index) => columns.slice(0, index + 1))]
  return candidates.find((candidate) => looksUnique(table, candidate)) ?? columns
}

function* notesOn(entity: DraftEntity): Iterable<string> {
  const { table, key } = entity
  if (!entity.usable) {
    const names = key.map((column) => entity.field(column)).join(', ')
    const seen = table.sampleRows > 0 && looksUnique(table, key)
    const hint = seen ? `(${names}) is unique in the ${table.sampleRows} sampled rows` : 'the sample suggests none'
    yield `${table.label} is left out: this ${table.info.view ? 'view' : 'table'} has no key; ${hint}. To serve it, choose a key and uncomment it.`
  }
  if (table.columns.length < table.info.columns.length)
    yield `${table.label} has a column with no name, which is left out.`
  for (const column of table.columns) {
    const bad = column.cells.filter((cell) => cell instanceof BadValue).length
    if (bad === 0) continue
    yield `${entity.name}.${entity.field(column)}: ${bad} of ${table.sampleRows} sampled values do not read as ${column.type}. \`entente check --data\` lists them.`
  }
}

export async function draftEntities(tables: readonly SampledTable[]): Promise<DraftEntity[]> {
  const namesakes = groupBy(tables, ({ info }) => info.name.table)
  const names = nameAll(
    tables,
    ({ info }) => info.name.table,
    (table) =>
      legal(qualified(table, must(namesakes.get(table.info.name.table))), `table_${tables.indexOf(table) + 1}`),
  )
  const entities = tables.map((table) => new DraftEntity(must(names.get(table)), table))
  const usable = entities.filter((entity) => entity.usable)
  const links: Link[] = []
  for (const owner of usable) {
    for (const key of owner.table.info.foreignKeys) links.push(...(await linksOf(owner, key, usable)))
  }
  addRelations(links)
  return entities
}

/** The table's name, after its source's or its schema's if it takes that to tell it from its namesakes. */
function qualified({ source, info: { name } }: SampledTable, namesakes: readonly SampledTable[]): string {
  const elsewhere = namesakes.some((other) => other.source !== source)
  const beside = namesakes.filter((other) => other.source === source).length > 1
  return [elsewhere && source.name, beside && name.schema, name.table].filter(Boolean).join('_')
}

interface Link {
  readonly owner: DraftEntity
  readonly target: DraftEntity
  readonly on: readonly (readonly [SampledColumn, SampledColumn])[]
}

/** None if the key leads to a table that is not served. */
async function linksOf(owner: DraftEntity, key: ForeignKey, entities: readonly DraftEntity[]): Promise<Link[]> {
  const { source } = owner.table
  const neighbours = entities.filter(({ table }) => table.source === source)
  const named = neighbours.find(({ table: { info } }) => JSON.stringify(info.name) === JSON.stringify(key.target))
  const described = named?.table.info ?? (await source.describe(key.target).catch(() => undefined))
  const target = neighbours.find(({ table }) => table.info.id === described?.id)
  if (!target) return []
  const on = key.columns.flatMap((name, index) => {
    const [mine, theirs] = [columnNamed(owner, name), columnNamed(target, key.targetColumns[index] ?? '')]
    return mine && theirs && comparable(mine.type, theirs.type) ? [[mine, theirs] as const] : []
  })
  return on.length === key.columns.length ? [{ owner, target, on }] : []
}

/** A foreign key may spell a column in another letter case than its table does. */
const columnNamed = ({ table: { columns } }: DraftEntity, name: string): SampledColumn | undefined =>
  columns.find((column) => column.name === name) ??
  columns.find((column) => column.name.toLowerCase() === name.toLowerCase())

function addRelations(links: readonly Link[]): void {
  const named = links.map((link) => {
    const { owner, target, on } = link
    const columns = on.map(([mine]) => mine)
    const pairs = on.map(([mine, theirs]) => [owner.field(mine), target.field(theirs)] as const)
    const name = owner.nameLink(columns, target)
    owner.relate(name, { one: target.name, on: Object.fromEntries(pairs) })
    return { ...link, columns, pairs }
  })
  for (const { owner, target, columns, pairs } of named) {
    const alone = owner !== target && links.filter((link) => link.owner === owner && link.target === target).length < 2
    const fields = pairs.map(([mine]) => mine).join('_')
    const kind = isUnique(owner.table, columns) ? 'one' : 'many'
    const on = Object.fromEntries(pairs.map(([mine, theirs]) => [theirs, mine]))
    target.relate(
      target.nameBacklink(owner, kind, withoutId(fields) ?? fields, alone),
      kind === 'one' ? { one: owner.name, on } : { many: owner.name, on },
    )
  }
}
