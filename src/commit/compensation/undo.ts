/** Runs an undo at a source so that it takes effect once, however often it is interrupted. */

import { hasCode, invariant, pause } from '../../runtime/index.ts'
import { lateWriteMs } from '../bounds.ts'
import type { CoordinatorContext } from '../context.ts'
import type { UndoConflict } from '../log/entries.ts'
import { markerKey, undoKey } from '../names.ts'
import { obstacleOf } from '../protocol/protocol.ts'
import type { Site } from '../sites/sites.ts'
import type { TransactionRecord } from '../transaction-record.ts'
import { Compensator, RestartUndo } from './compensator.ts'
import { callMsMax, type RecoveryRows, withRows } from './row-access.ts'

/** Undoes a source's early commit in one local transaction, whose own marker row records that the undo happened. */
export async function undoCompensated(
  context: CoordinatorContext,
  record: TransactionRecord,
  site: Site,
): Promise<void> {
  const source = site.name
  const changes = record.compensated.get(source)
  if (!changes) return
  invariant(record.outcome === 'rollback', 'only an aborted transaction is undone')
  const [done, undone] = [markerKey(record.id, site.tag), undoKey(record.id, site.tag)]
  if ((await site.committed(done)) && (await site.markers(undone)).length === 0) {
    await assertUndoable(record, site)
    record.undone = true
    const compensator = new Compensator(source, { changes, unsure: [], undoing: false })
    await retryingRefusals(compensator, () =>
      withRows(context, site, record.id, record.tablesToUndo(source), async (rows) => {
        await site.ask(rows.branch.mark(undone), callMsMax)
        const conflicts = withCauses(rows, await compensator.run(rows, true))
        // Conflicts must be logged first: once the undo's marker has committed, these rows are never examined again.
        if (conflicts.length + record.conflicts.length === 0) return
        await record.save(context.log, { kind: 'undone', source, writes: 'compensated', conflicts })
      }),
    )
  }
  record.compensated.delete(source)
  record.markers.push({ source, key: done }, { source, key: undone })
}

/** Undoes the writes to tables without transactions, row by row, between an `undoing` and an `undone` entry. */
export async function undoDirect(context: CoordinatorContext, record: TransactionRecord, site: Site): Promise<void> {
  const source = site.name
  const writes = record.direct.get(source)
  if (!writes) return
  invariant(record.outcome === 'rollback', 'only an aborted transaction is undone')
  await assertUndoable(record, site)
  await site.fence()
  // A write of the transaction, or of an earlier try at this undo, may still be on its way.
  if (writes.unsure.length > 0 || writes.undoing) await pause(context.clock, lateWriteMs)
  const progress = { ...writes }
  if (!writes.undoing) record.note({ kind: 'undoing', source })
  const compensator = new Compensator(source, progress)
  // A full disk need not delay the undo: without this entry, a crash only parks restored rows needlessly. But a row that
  // it left at an intermediate version would be taken for a local application's write, and stay so.
  await record.save(context.log).catch((error: unknown) => {
    if (compensator.hasIntermediateVersions) throw error
  })
  record.undone ||= writes.changes.length + writes.unsure.length > 0
  const conflicts = await retryingRefusals(compensator, () =>
    withRows(context, site, record.id, record.tablesToUndo(source), async (rows) => {
      try {
        return withCauses(rows, await compensator.run(rows, false))
      } finally {
        progress.undoing = true
      }
    }),
  )
  await record.save(context.log, { kind: 'undone', source, writes: 'direct', conflicts })
}

/** Refuses if the source is now another database, such as a clone: an undo there would not change the original. */
export async function assertUndoable({ id }: TransactionRecord, site: Site): Promise<void> {
  const obstacle = await site.obstacle(id)
  if (obstacle) throw obstacle
}

/** Adds the cause to the rows that were left alone because their tables can no longer be undone exactly. */
function withCauses(rows: RecoveryRows, conflicts: readonly UndoConflict[]): UndoConflict[] {
  return conflicts.map((conflict) => {
    const info = rows.describe(conflict.table)
    return info.capturable ? conflict : { ...conflict, uncapturableBecause: obstacleOf(info).because }
  })
}

async function retryingRefusals<T>(compensator: Compensator, run: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await run()
    } catch (error) {
      // A deferred constraint does not say which row broke it.
      const again = error instanceof RestartUndo || (hasCode(error, 'CONSTRAINT_VIOLATION') && compensator.refuseAll())
      if (!again) throw error
    }
  }
}
