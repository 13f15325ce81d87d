/** Compare and swap of one stored row, which is how a committed write is undone. */
import type { Image } from '../../../src/source/index.ts'
import type { SqlCommand } from '../compiler/contract.ts'
import { fragment, type SavepointNode, separated } from '../compiler/sql-node.ts'
import { lastOf, plainRequest, type Send, type SqlRequest, tolerating } from '../driver/connection.ts'
import type { StoredRows } from './stored-rows.ts'

export async function swapRow(
  rows: StoredRows,
  expected: Image | null,
  next: Image | null,
  deferring: boolean,
): Promise<boolean> {
  const subject = expected ?? next
  if (!subject) return true
  const [found, ...others] = await rows.current([subject])
  if (!expected) return !found && attempt(rows, insertOf(rows, subject), subject, deferring)
  if (!found || others.length > 0 || differing(found, expected).length > 0) return false
  const changed = next ? differing(found, next) : Object.keys(found)
  if (changed.length === 0) return true
  if (await referredTo(rows, [found], next ? changed : undefined)) return false
  return attempt(rows, next ? updateOf(rows, found, next) : rows.deleteOf(found), next, deferring)
}

/** The columns that differ. One that only one image has was added or dropped in between, and is ignored. */
export const differing = (found: Image, wanted: Image): string[] =>
  Object.keys(found).filter((name) => Object.hasOwn(wanted, name) && wanted[name] !== found[name])

/**
 * Whether changing these columns of the rows, or without `changed` deleting them, would cascade to other rows. A key
 * that only restricts refuses the statement by itself.
 */
export async function referredTo(
  rows: StoredRows,
  images: readonly Image[],
  changed: readonly string[] | undefined,
  send?: Send,
): Promise<boolean> {
  for (const referrer of rows.table.referrers) {
    const action = changed ? referrer.onUpdate : referrer.onDelete
    if (action === 'none' || (changed && !referrer.targetColumns.some((name) => changed.includes(name)))) continue
    const [child, children] = await rows.referring(referrer, images, send)
    const own = new Set(child.table.id === rows.table.id ? images.map(rows.keyOf) : [])
    if (children.some((other) => !own.has(rows.keyOf(other)))) return true
  }
  return false
}

const writable = (rows: StoredRows, image: Image): string[] =>
  rows.columns.filter(({ name, computed }) => !computed && Object.hasOwn(image, name)).map(({ name }) => name)

export function insertOf(rows: StoredRows, image: Image): SqlCommand {
  const { quote } = rows.context.server.driver.compiler
  const names = writable(rows, image)
  const values = fragment`(${separated(names.map((name) => rows.parameterFor(name, image)))})`
  const { sql: table, needsOverriding: overriding } = rows.table
  return rows.print({ kind: 'insert', table, columns: names.map(quote), values, overriding })
}

/** An `ON UPDATE` column is set too, even to its present value, so that the engine does not overwrite it. */
export function updateOf(rows: StoredRows, found: Image, next: Image): SqlCommand {
  const { quote } = rows.context.server.driver.compiler
  const changed = differing(found, next)
  const names = writable(rows, next).filter((name) => changed.includes(name) || rows.volatile.includes(name))
  const assignments = names.map((name) => [quote(name), rows.parameterFor(name, next)] as const)
  return rows.print({ kind: 'update', table: rows.table.sql, assignments, where: rows.only(found) })
}

/** Acts on the savepoint within which an undo is tried. */
export function undoSavepoint({ context }: StoredRows, ...actions: readonly SavepointNode['action'][]): SqlRequest[] {
  const { compiler } = context.server.driver
  return actions.map((action) => plainRequest(compiler, { kind: 'savepoint', action, name: 'entente_undo' }))
}

/** Among the engines that defer constraints, only the one whose errors abort a transaction has `set constraints`. */
export function constraintTiming({ context }: StoredRows, deferring: boolean): SqlRequest[] {
  const { compiler, errorAbortsTransaction } = context.server.driver
  const timing = deferring ? 'deferred' : 'immediate'
  return errorAbortsTransaction ? [plainRequest(compiler, { kind: 'setConstraints', timing })] : []
}

/**
 * Runs the command, and keeps its effect only if the row then equals `next`. If a constraint or a type refuses the old
 * row, something has changed since, such as a write that took its unique value.
 */
async function attempt(
  rows: StoredRows,
  command: SqlCommand,
  next: Image | null,
  deferring: boolean,
): Promise<boolean> {
  const { send } = rows.context
  const applies = (requests: readonly SqlRequest[]): Promise<boolean> =>
    send(requests).then(
      (results) => lastOf(results).count === 1,
      tolerating(false, 'CONSTRAINT_VIOLATION', 'BAD_INPUT'),
    )
  // Without a lock on the row, a difference could be the next write of a local application.
  if (!rows.table.transactional) return applies([command])
  const applied = await applies([...undoSavepoint(rows, 'create'), ...constraintTiming(rows, deferring), command])
  const exact = applied && (!next || (await readsAs(rows, [next])))
  await send(exact ? undoSavepoint(rows, 'release') : undoSavepoint(rows, 'rollback', 'release'))
  return exact
}

/** Whether the rows with these identities exist, and have just these values. */
export async function readsAs(rows: StoredRows, images: readonly Image[], send?: Send): Promise<boolean> {
  const found = new Map((await rows.current(images, send)).map((image) => [rows.keyOf(image), image]))
  return images.every((image) => {
    const row = found.get(rows.keyOf(image))
    return row !== undefined && differing(row, image).length === 0
  })
}
