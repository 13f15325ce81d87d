/** What the samples say about columns of different tables. */
import { entry } from '../../runtime/index.ts'
import type { Value } from '../../values/index.ts'
import type { DraftEntity } from './entities.ts'
import type { SampledColumn } from './tables.ts'

/** A column of an entity's table. */
export interface EntityColumn {
  readonly entity: DraftEntity
  readonly column: SampledColumn
  /** As in `shop.orders.total`. */
  readonly label: string
}

export interface SharedValues {
  readonly other: EntityColumn
  readonly shared: number
}

const sharedValuesMin = 3
/** A text that is in more columns than this, such as "none", says nothing about any two of them. */
const holdersMax = 8

export const placesOf = (entity: DraftEntity): EntityColumn[] =>
  entity.table.columns.map((column) => ({ entity, column, label: `${entity.table.label}.${column.name}` }))

export const isText = ({ type }: SampledColumn): boolean => type === 'string' || type === 'uuid'

/** Whether a few values fill the column, as codes do. */
export function isCodeColumn({ values, cells }: SampledColumn): boolean {
  return values.size > 0 && values.size <= 60 && cells.filter((cell) => cell !== null).length > values.size
}

export const countShared = (a: SampledColumn, b: SampledColumn): number =>
  [...a.values].filter((value) => b.values.has(value)).length

/** The columns of other tables that have half of each column's texts, or half of whose texts it has. Numbers agree by chance. */
export function sharedTexts(places: readonly EntityColumn[]): Map<EntityColumn, SharedValues[]> {
  const texts = places.filter(({ column }) => isText(column))
  const holders = new Map<Value, EntityColumn[]>()
  for (const place of texts) for (const value of place.column.values) entry(holders, value, () => []).push(place)
  const sharingsOf = (place: EntityColumn): SharedValues[] => {
    const counts = new Map<EntityColumn, number>()
    for (const value of place.column.values) {
      const others = holders.get(value) ?? []
      if (others.length <= holdersMax) for (const other of others) counts.set(other, (counts.get(other) ?? 0) + 1)
    }
    const enough = ({ column }: EntityColumn): number =>
      Math.max(sharedValuesMin, Math.min(column.values.size, place.column.values.size) / 2)
    return [...counts]
      .filter(([other, shared]) => other.entity !== place.entity && shared >= enough(other))
      .map(([other, shared]) => ({ other, shared }))
  }
  return new Map(texts.map((place) => [place, sharingsOf(place)]))
}
