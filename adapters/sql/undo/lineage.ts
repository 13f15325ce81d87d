/** Orders rows that refer to each other, so that they could be inserted, or deleted, one at a time. */

import { entry } from '../../../src/runtime/collections.ts'
import type { Change, Image } from '../../../src/source/write.ts'
import { type StoredRows, valuesKey } from './stored-rows.ts'

export interface StoredRow {
  readonly rows: StoredRows
  readonly image: Image
}

/** The changes that bring the rows into being, parents first. Rows in a ring are inserted unlinked, then linked. */
export function inInsertOrder(all: readonly StoredRow[]): Change[] {
  const { ordered, tangled } = parentsFirst(all)
  const loose = tangled.map((row) => ({ ...row, whole: row.image, image: unlinked(row) }))
  const rest = parentsFirst(loose)
  return [
    ...[...ordered, ...rest.ordered, ...rest.tangled].map(({ rows, image }) => rows.change(null, image)),
    ...loose.map(({ rows, image, whole }) => rows.change(image, whole)),
  ]
}

/** The changes that take the rows away, children first. */
export const inDeleteOrder = (all: readonly StoredRow[]): Change[] =>
  inInsertOrder(all)
    .map((change) => ({ ...change, before: change.after, after: change.before }))
    .reverse()

function unlinked({ rows, image }: StoredRow): Image {
  const names = rows.table.foreignKeys.flatMap(({ columns }) => columns)
  const optional = names.filter((name) => rows.column(name).nullable && !rows.table.identity.includes(name))
  return { ...image, ...Object.fromEntries(optional.map((name) => [name, null])) }
}

/** `tangled` are the rows in a ring of references, and those that depend on one. */
function parentsFirst<T extends StoredRow>(all: readonly T[]): { ordered: T[]; tangled: T[] } {
  if (all.length < 2) return { ordered: [...all], tangled: [] }
  const children = new Map<T, T[]>()
  const parentsLeft = new Map<T, number>()
  for (const [parent, child] of references(all)) {
    entry(children, parent, () => []).push(child)
    parentsLeft.set(child, (parentsLeft.get(child) ?? 0) + 1)
  }
  const ordered = all.filter((row) => !parentsLeft.has(row))
  for (const parent of ordered) {
    for (const child of children.get(parent) ?? []) {
      const left = (parentsLeft.get(child) ?? 0) - 1
      parentsLeft.set(child, left)
      if (left === 0) ordered.push(child)
    }
  }
  return { ordered, tangled: all.filter((row) => parentsLeft.get(row)) }
}

function* references<T extends StoredRow>(all: readonly T[]): Iterable<[parent: T, child: T]> {
  const byTable = new Map<string, T[]>()
  for (const row of all) entry(byTable, row.rows.table.id, () => []).push(row)
  for (const parents of byTable.values()) {
    for (const { id, columns, targetColumns } of parents[0]?.rows.table.referrers ?? []) {
      const candidates = byTable.get(id)
      if (!candidates) continue
      const byKey = new Map(parents.map((parent) => [valuesKey(parent.image, targetColumns), parent]))
      for (const child of candidates) {
        const parent = byKey.get(valuesKey(child.image, columns))
        if (parent && parent !== child && columns.every((name) => child.image[name] !== null)) yield [parent, child]
      }
    }
  }
}
