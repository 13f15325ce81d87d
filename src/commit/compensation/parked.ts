/**
 * The rows that an undo left alone. Their owners go on writing them, so an operator is shown them as they are now, and
 * a restore overwrites only values that the operator has been shown.
 */
import { createHash } from 'node:crypto'
import { EntenteError, groupBy, must } from '../../runtime/index.ts'
import type { Image } from '../../source/index.ts'
import type { CoordinatorContext } from '../context.ts'
import type { UndoConflict } from '../log/entries.ts'
import { describeObstacle, obstacleOf } from '../protocol/protocol.ts'
import type { Sites } from '../sites/sites.ts'
import type { TransactionRecord } from '../transaction-record.ts'
import { differingColumns, overlay, pickColumns, type RowImages } from './compensator.ts'
import { assertUndoable, type RecoveryRows, type RecoveryRowsDeps, withRows } from './undo.ts'

const isSame = (a: Image | null, b: Image | null): boolean => (a && b ? differingColumns(a, b).length === 0 : a === b)

/** The part of a row that a restore would overwrite: the columns that the transaction updated, or else all of it. */
const atStake = ({ before, written }: UndoConflict, row: Image | null): Image | null =>
  row && before && written ? pickColumns(row, differingColumns(before, written)) : row

const restored = ({ before, written }: UndoConflict, row: Image | null): Image | null =>
  row && before && written ? overlay(row, before, differingColumns(before, written)) : before

/** Why the undo left these rows alone, as a clause. */
export function causeOf(conflicts: readonly UndoConflict[]): string {
  const causes = conflicts.map((conflict) => {
    const { table, written, found, uncapturableBecause } = conflict
    if (uncapturableBecause)
      return `${table.table} has changed so that an undo would not be exact (${uncapturableBecause})`
    if (!isSame(atStake(conflict, found), atStake(conflict, written))) return 'another application has written since'
    return 'the source would not take the old values back exactly, or other rows would change with them'
  })
  return [...new Set(causes)].join(', and ')
}

/** The conflicts in their order, with `found` as the sources have it now. */
export async function readParked(
  deps: RecoveryRowsDeps & { readonly sites: Sites },
  record: TransactionRecord,
): Promise<UndoConflict[]> {
  const { sources, beginBranch, sites } = deps
  const { id, conflicts } = record
  const current = new Map<UndoConflict, Image | null>()
  for (const [source, here] of groupBy(conflicts, ({ source }) => source)) {
    await withRows({ sources, beginBranch }, sites.get(source), id, record.tablesToUndo(source), async (rows) => {
      for (const conflict of here) current.set(conflict, await currentRow(rows, conflict))
    })
  }
  return conflicts.map((conflict) => ({ ...conflict, found: current.get(conflict) ?? null }))
}

async function currentRow(rows: RowImages, { table, identity, before, written }: UndoConflict): Promise<Image | null> {
  const row = written && (await rows.image(table, pickColumns(written, identity)))
  return row ?? (before && (await rows.image(table, pickColumns(before, identity))))
}

/** A digest of all that a restore would overwrite. */
export function versionOf(conflicts: readonly UndoConflict[]): string {
  const texts = conflicts.map((conflict) => {
    const row = atStake(conflict, conflict.found)
    return JSON.stringify([conflict.source, conflict.table, conflict.written, row && Object.entries(row).sort()])
  })
  const hash = createHash('sha256')
  for (const text of texts.sort()) hash.update(text)
  return hash.digest('hex').slice(0, 12)
}

/**
 * Gives the rows their values from before, in the columns that the transaction wrote. The rows must still have the
 * `version` that the operator saw or, without one, the values that the undo found.
 */
export async function restoreParked(
  context: CoordinatorContext,
  record: TransactionRecord,
  version: string | undefined,
): Promise<void> {
  // Each source restores in a transaction of its own, so all are compared before the first is changed.
  const current = await readParked(context, record)
  const isAsShown =
    version === undefined
      ? record.conflicts.every((conflict, index) => losesNothing(conflict, must(current[index]).found))
      : versionOf(current) === version
  if (!isAsShown) throw changedError(record)
  const bySource = groupBy(current, ({ source }) => source)
  const window = context.windows.open()
  try {
    await window.cover(record.tables.filter(({ source }) => bySource.has(source)))
    for (const [source, conflicts] of bySource) {
      const site = context.sites.get(source)
      await assertUndoable(record, site)
      await withRows(context, site, record.id, record.tablesToUndo(source), (rows) =>
        restoreRows(rows, record, conflicts),
      )
    }
  } finally {
    window.close()
  }
}

async function restoreRows(
  rows: RecoveryRows,
  record: TransactionRecord,
  conflicts: readonly UndoConflict[],
): Promise<void> {
  for (const conflict of conflicts) {
    const { source, table } = conflict
    const row = await currentRow(rows, conflict)
    if (!losesNothing(conflict, row)) throw changedError(record)
    const next = restored(conflict, row)
    if (isSame(row, next) || (await rows.swap(table, row, next))) continue
    const info = rows.describe(table)
    if (!info.capturable) {
      throw new EntenteError('NOT_UNDOABLE', `${describeObstacle(source, obstacleOf(info))} cannot be restored exactly`)
    }
    const cause = 'the source would not store it exactly, or other rows would change with it'
    throw new EntenteError('UNDO_CONFLICT', `a row of ${table.table} at source ${source} cannot be restored: ${cause}`)
  }
}

/** Whether restoring this row would overwrite only what the conflict has as found, or nothing at all. */
const losesNothing = (conflict: UndoConflict, row: Image | null): boolean =>
  isSame(atStake(conflict, row), atStake(conflict, conflict.found)) || isSame(row, restored(conflict, row))

function changedError({ id }: TransactionRecord): EntenteError {
  const advice = `See them again with: entente txn show ${id}, and use the command that it prints`
  return new EntenteError('UNDO_CONFLICT', `the rows of transaction ${id} have been written again since. ${advice}`)
}
