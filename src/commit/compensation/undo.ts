/** Runs an undo in local transactions of its own (`withRows`), so that it takes effect once even if interrupted. */
import { hasCode, ignore, invariant, must, pause } from '../../runtime/index.ts'
import {
  type Branch,
  type BranchOptions,
  type Sources,
  StaleDescription,
  type TableInfo,
  type TableName,
} from '../../source/index.ts'
import { answerMsMax, idleMarginMs, lateWriteMs, undoLockWaitMs } from '../bounds.ts'
import type { CoordinatorContext } from '../context.ts'
import type { UndoConflict } from '../log/entries.ts'
import { markerKey, undoKey } from '../names.ts'
import { obstacleOf } from '../protocol/protocol.ts'
import type { Site } from '../sites/sites.ts'
import { type TransactionRecord, tableKey } from '../transaction-record.ts'
import { Compensator, RestartUndo, type RowImages } from './compensator.ts'

const callMsMax = undoLockWaitMs + answerMsMax

/** A table that is altered this often in a row is left for a later try. */
const descriptionsMax = 3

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
  // If the log cannot be written, the undo goes on: a crash would then only park rows needlessly. It stops if a row has
  // intermediate versions, because after a crash one of those would look like a local application's write.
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

export interface RecoveryRowsDeps {
  readonly sources: Sources
  beginBranch(source: string, options: BranchOptions): Promise<Branch>
  /** Absent in a process that only inspects. Its local transactions always roll back. */
  readonly log?: { assertOwned(): void } | undefined
}

export interface RecoveryRows extends RowImages {
  readonly branch: Branch
  describe(table: TableName): TableInfo
}

/** Runs `body` in one local transaction. Its tables are described afresh, and again if one has changed since. */
export async function withRows<T>(
  deps: RecoveryRowsDeps,
  site: Site,
  owner: string,
  tables: readonly TableName[],
  body: (rows: RecoveryRows) => Promise<T>,
): Promise<T> {
  for (let descriptions = 1; ; descriptions++) {
    // This must precede the branch, because describing a table may need the connection that the branch will take.
    const described = new Map<string, TableInfo>()
    for (const table of tables)
      described.set(tableKey(table), await site.ask(deps.sources.redescribe(site.name, table)))
    try {
      return await inBranch(deps, site, owner, described, body)
    } catch (error) {
      if (!(error instanceof StaleDescription) || descriptions === descriptionsMax) throw error
    }
  }
}

async function inBranch<T>(
  deps: RecoveryRowsDeps,
  site: Site,
  owner: string,
  described: ReadonlyMap<string, TableInfo>,
  body: (rows: RecoveryRows) => Promise<T>,
): Promise<T> {
  const { log } = deps
  const branch = await begin(deps, site, owner)
  const describe = (table: TableName): TableInfo => must(described.get(tableKey(table)), 'a description')
  try {
    const result = await body({
      branch,
      describe,
      image: async (table, key) => site.ask(branch.image(describe(table), key), callMsMax),
      async swap(table, expected, next, deferring) {
        must(log, 'the decision log').assertOwned()
        // With a trigger, say, putting the row back would do more than that.
        if (!describe(table).capturable) return false
        return site.ask(branch.swap(describe(table), expected, next, deferring), callMsMax)
      },
    })
    log?.assertOwned()
    await site.ask(log ? branch.commit() : branch.rollback(), callMsMax)
    return result
  } catch (error) {
    await site.ask(branch.rollback()).catch(() => branch.abandon())
    throw error
  }
}

function begin({ beginBranch }: RecoveryRowsDeps, site: Site, owner: string): Promise<Branch> {
  const timeout = new AbortController()
  const beginning = beginBranch(site.name, {
    owner,
    serializable: false,
    engaged: true,
    idleMs: callMsMax + idleMarginMs,
    lockWaitMs: undoLockWaitMs,
    signal: timeout.signal,
  })
  return site.ask(beginning, callMsMax).catch((error: unknown) => {
    timeout.abort(error)
    beginning.then((late) => late.abandon(), ignore)
    throw error
  })
}
