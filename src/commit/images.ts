import type { Change, Image } from '../source/write.ts'

const valueIn = (image: Image, column: string): string | null | undefined =>
  Object.hasOwn(image, column) ? image[column] : undefined

/** The columns that differ, or that only one of the two has. */
export function differences(a: Image, b: Image): string[] {
  const columns = new Set([...Object.keys(a), ...Object.keys(b)])
  return [...columns].filter((column) => valueIn(a, column) !== valueIn(b, column))
}

export function pick(image: Image, columns: readonly string[]): Image {
  return Object.fromEntries(Object.entries(image).filter(([column]) => columns.includes(column)))
}

/** The row with these columns as `from` has them, which may be not at all. */
export function overlay(row: Image, from: Image, columns: readonly string[]): Image {
  const merged = { ...row, ...pick(from, columns) }
  const kept = Object.keys(merged).filter((column) => !columns.includes(column) || Object.hasOwn(from, column))
  return pick(merged, kept)
}

/** Equal for all images of the row that has one identity in one table. */
export function placeOf({ table, identity }: Pick<Change, 'table' | 'identity'>, image: Image): string {
  return JSON.stringify([table.schema, table.table, identity.map((column) => valueIn(image, column))])
}
