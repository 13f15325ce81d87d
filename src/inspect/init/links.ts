/** Proposes the relations that no foreign key declares, such as those between sources. */
import { comparable } from '../../catalog/index.ts'
import { groupBy } from '../../runtime/index.ts'
import type { Cell } from '../../values/index.ts'
import type { DraftEntity } from './entities.ts'
import { type EntityColumn, placesOf, sharedTexts } from './evidence.ts'
import { plural, singular, spelling } from './names.ts'
import { inline } from './render.ts'
import { isUnique, looksUnique, rowsWith } from './tables.ts'

/** The share of a column's sampled values that the other table must hold. */
const foundShareMin = 0.6
/** Names that say nothing about whose key a column is. */
const genericNames = ['id', 'key', 'code', 'no', 'number', 'name', 'uuid']

export async function proposeLinks(entities: readonly DraftEntity[]): Promise<void> {
  const places = entities.flatMap(placesOf)
  const targets = new Set(places.filter(isTarget))
  const names = [...targets].flatMap((target) => namesFor(target).map((name) => ({ name, target })))
  const byName = groupBy(names, ({ name }) => name)
  const alike = sharedTexts(places)
  for (const place of places.filter(mayRefer)) {
    const named = (byName.get(spelling(place.column.name)) ?? []).map(({ target }) => target)
    const valued = (alike.get(place) ?? []).map(({ other }) => other).filter((other) => targets.has(other))
    // Two unique columns with the same values are synonyms, and neither refers to the other.
    for (const target of new Set([...named, ...(targets.has(place) ? [] : valued)])) {
      if (target.entity !== place.entity) await propose(place, target, named.includes(target))
    }
  }
}

function isTarget({ entity: { table }, column }: EntityColumn): boolean {
  return (
    isUnique(table, [column]) ||
    (table.info.sampled && isOwnId(table.info.name.table, column.name) && looksUnique(table, [column]))
  )
}

const isOwnId = (table: string, column: string): boolean =>
  ['id', `${spelling(singular(table))}id`].includes(spelling(column))

/** What a column that refers to this one is likely to be called. */
function namesFor({ entity: { table }, column }: EntityColumn): string[] {
  const [noun, name] = [spelling(singular(table.info.name.table)), spelling(column.name)]
  const ofKey = table.key.includes(column) ? [noun, `id${noun}`, `${noun}id`] : []
  const isTelling = !genericNames.includes(name) && (table.key.includes(column) || name.startsWith(noun))
  return [...new Set([noun + name, ...ofKey, ...(isTelling ? [name] : [])])]
}

function mayRefer({ entity: { table }, column }: EntityColumn): boolean {
  const declared = table.info.foreignKeys.some(({ columns }) => columns.includes(column.name))
  const isKey = table.key.length === 1 && table.key[0] === column
  return !declared && !isKey && !isOwnId(table.info.name.table, column.name) && column.values.size > 0
}

async function propose({ entity, column, label }: EntityColumn, target: EntityColumn, named: boolean): Promise<void> {
  if (!comparable(column.type, target.column.type)) return
  const matched = new Set<Cell>()
  for await (const [cell = null] of rowsWith(column, target.entity.table, [target.column])) {
    // A column that is unique in its sample may repeat beyond it, and a `one` relation must not have several matches.
    if (matched.has(cell)) return
    matched.add(cell)
  }
  const found = matched.size
  if (found < column.values.size * foundShareMin) return
  const [mine, theirs] = [entity.field(column), target.entity.field(target.column)]
  const evidence = `${named ? 'the names agree, and ' : ''}${found} of ${column.values.size} sampled values are there`
  const one = { one: target.entity.name, on: { [mine]: theirs } }
  const many = { many: entity.name, on: { [theirs]: mine } }
  entity.proposals.push(
    [
      `Likely link: ${label} refers to ${target.label}; ${evidence}.`,
      `  in the relations of ${entity.name}: ${entity.nameLink([column], target.entity)}: ${inline(one)},`,
      `  in the relations of ${target.entity.name}: ${plural(entity.name)}: ${inline(many)},`,
    ].join('\n'),
  )
}
