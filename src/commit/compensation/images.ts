import type { Change, Image } from '../../source/write.ts'

const valueIn = (image: Image, column: string): string | null | undefined =>
  Object.hasOwn(image, column) ? image[column] : undefined

/** The columns that differ, or that only one of the two has. */
export function differingColumns(a: Image, b: Image): string[] {
  const columns = new Set([...Object.keys(a), ...Object.keys(b)])
  return [...columns].filter((column) => valueIn(a, column) !== valueIn(b, column))
}

export function pickColumns(image: Image, columns: readonly string[]): Image {
  const wanted = new Set(columns)
  return Object.fromEntries(Object.entries(image).filter(([column]) => wanted.has(column)))
}

/** The row with these columns as `from` has them, which may be not at all. */
export function overlay(row: Image, from: Image, columns: readonly string[]): Image {
  const merged = { ...row, ...pickColumns(from, columns) }
  for (const column of columns) if (!Object.hasOwn(from, column)) delete merged[column]
  return merged
}

/** Equal for all images of the row that has one identity in one table. */
export function rowPlaceOf({ table, identity }: Pick<Change, 'table' | 'identity'>, image: Image): string {
  return JSON.stringify([table.schema, table.table, identity.map((column) => valueIn(image, column))])
}
