/** Proposes synonyms, which are two names for one thing, and homonyms, which are one name for two. */
import { groupBy } from '../../runtime/index.ts'
import { isNumeric, isTemporal, type TypeName } from '../../values/index.ts'
import type { DraftEntity } from './entities.ts'
import { countShared, type EntityColumn, isCodeColumn, isText, placesOf, sharedTexts } from './evidence.ts'
import { spelling } from './names.ts'

const areApart = (a: EntityColumn, b: EntityColumn): boolean => a.entity.table.source !== b.entity.table.source

export function proposeSynonyms(entities: readonly DraftEntity[]): void {
  const passed = new Set<EntityColumn>()
  for (const [place, sharings] of sharedTexts(entities.flatMap(placesOf))) {
    passed.add(place)
    const { entity, column, label } = place
    for (const { other, shared } of sharings) {
      if (passed.has(other) || !areApart(place, other) || other.column.name === column.name) continue
      const sizes = `${column.values.size} and ${other.column.values.size}`
      entity.proposals.push(
        `Likely synonyms: ${label} and ${other.label} share ${shared} of their ${sizes} sampled values.`,
      )
    }
  }
}

/** `fragments` says which entities may be pieces of one; their values differ for that reason. */
export function proposeHomonyms(
  entities: readonly DraftEntity[],
  fragments: (a: DraftEntity, b: DraftEntity) => boolean,
): void {
  const places = entities.flatMap(placesOf).filter(({ column }) => spelling(column.name) !== 'id')
  for (const [first, ...others] of groupBy(places, ({ column }) => spelling(column.name)).values()) {
    for (const other of others) {
      const evidence =
        first && areApart(first, other) && !fragments(first.entity, other.entity) && contrast(first, other)
      if (!evidence) continue
      first.entity.proposals.push(`Likely homonyms: ${first.label} and ${other.label} share a name, but ${evidence}.`)
      break
    }
  }
}

function contrast({ column: a }: EntityColumn, { column: b }: EntityColumn): string | undefined {
  if (a.values.size === 0 || b.values.size === 0) return undefined
  if (kindOf(a.type) !== kindOf(b.type)) return `one holds ${kindOf(a.type)} and the other ${kindOf(b.type)}`
  const disjoint = isText(a) && isCodeColumn(a) && isCodeColumn(b) && countShared(a, b) === 0
  return disjoint ? `they repeat ${a.values.size} and ${b.values.size} values, and have none in common` : undefined
}

function kindOf(type: TypeName): string {
  if (isNumeric(type)) return 'numbers'
  if (isTemporal(type)) return 'times'
  return type === 'string' || type === 'uuid' ? 'text' : `${type} values`
}
