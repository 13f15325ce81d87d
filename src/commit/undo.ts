/** Runs an undo at a source so that it takes effect once, however often it is interrupted. */

import type { Branch } from '../source/source.ts'
import { ignore } from '../values/async.ts'
import { EntenteError, hasCode } from '../values/errors.ts'
import { answerMsMax, idleMarginMs, landingMs, undoLockWaitMs } from './bounds.ts'
import type { Context } from './context.ts'
import type { Dossier } from './dossier.ts'
import type { Conflict } from './log/entries.ts'
import { markerKey, undoKey } from './names.ts'
import { restore } from './parked.ts'
import { Rewind, type Rows, StartOver } from './rewind.ts'
import type { Site } from './sites.ts'
import { pause } from './waiting.ts'

const callMsMax = undoLockWaitMs + answerMsMax

/** One local transaction, with a marker row of its own to say that it happened. */
export async function undoCompensated(context: Context, dossier: Dossier, site: Site): Promise<void> {
  const source = site.name
  const changes = dossier.compensated.get(source)
  if (!changes) return
  const [done, undone] = [markerKey(dossier.id, site.tag), undoKey(dossier.id, site.tag)]
  if ((await site.committed(done)) && (await site.markers(undone)).length === 0) {
    dossier.undone = true
    const rewind = new Rewind(source, { changes, unsure: [], undoing: false })
    await aroundRefusals(rewind, () =>
      inBranch(context, dossier, site, async (rows, branch) => {
        await site.ask(branch.mark(undone), callMsMax)
        const conflicts = await rewind.run(rows, true)
        // Once the marker stands, nobody looks at these rows again.
        if (conflicts.length + dossier.conflicts.length === 0) return
        await dossier.save(context.log, { kind: 'undone', source, writes: 'compensated', conflicts })
      }),
    )
  }
  dossier.compensated.delete(source)
  dossier.markers.push({ source, key: done }, { source, key: undone })
}

/** Row by row, between two entries of the log. */
export async function undoDirect(context: Context, dossier: Dossier, site: Site): Promise<void> {
  const source = site.name
  const writes = dossier.direct.get(source)
  if (!writes) return
  await site.fence()
  // A write of the transaction, or of an earlier try at this undo, may still be on its way.
  if (writes.unsure.length > 0 || writes.undoing) await pause(context.clock, landingMs)
  const progress = { ...writes }
  if (!writes.undoing) dossier.note({ kind: 'undoing', source })
  // A full disk must not leave half a transaction in view. Without this entry, a crash only parks it needlessly.
  await dossier.save(context.log).catch(ignore)
  dossier.undone ||= writes.changes.length + writes.unsure.length > 0
  const rewind = new Rewind(source, progress)
  const conflicts = await aroundRefusals(rewind, () =>
    inBranch(context, dossier, site, (rows) => rewind.run(rows, false)).finally(() => {
      progress.undoing = true
    }),
  )
  await dossier.save(context.log, { kind: 'undone', source, writes: 'direct', conflicts })
}

/** Overwrites what local applications wrote, as an operator has chosen. */
export function restoreRows(context: Context, dossier: Dossier, site: Site, all: readonly Conflict[]): Promise<void> {
  return inBranch(context, dossier, site, async (rows) => {
    for (const conflict of all) {
      if (conflict.source !== site.name || (await restore(rows, conflict))) continue
      const row = `a row of ${conflict.table.table} at source ${site.name}`
      throw new EntenteError('UNDO_CONFLICT', `${row} cannot be restored, because other rows would change with it`)
    }
  })
}

async function aroundRefusals<T>(rewind: Rewind, run: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await run()
    } catch (error) {
      // A deferred constraint does not say which row broke it.
      const again = error instanceof StartOver || (hasCode(error, 'CONSTRAINT_VIOLATION') && rewind.refuseAll())
      if (!again) throw error
    }
  }
}

async function inBranch<T>(
  { sources, log, beginBranch }: Context,
  { id, compensated, direct, conflicts }: Dossier,
  site: Site,
  body: (rows: Rows, branch: Branch) => Promise<T>,
): Promise<T> {
  // A description may need the very connection that the branch is about to take.
  const { changes = [], unsure = [] } = direct.get(site.name) ?? {}
  const parked = conflicts.filter(({ source }) => source === site.name)
  for (const { table } of [...(compensated.get(site.name) ?? []), ...changes, ...unsure, ...parked]) {
    if (!sources.known(site.name, table)) await site.ask(sources.table(site.name, table))
  }
  const patience = new AbortController()
  const beginning = beginBranch(site.name, {
    owner: id,
    serializable: false,
    engaged: true,
    idleMs: callMsMax + idleMarginMs,
    lockWaitMs: undoLockWaitMs,
    signal: patience.signal,
  })
  const branch = await site.ask(beginning, callMsMax).catch((error: unknown) => {
    patience.abort(error)
    beginning.then((late) => late.abandon(), ignore)
    throw error
  })
  const rows: Rows = {
    image: async (table, key) => site.ask(branch.image(await sources.table(site.name, table), key), callMsMax),
    async swap(table, expected, next) {
      log.assertOwned()
      return site.ask(branch.swap(await sources.table(site.name, table), expected, next), callMsMax)
    },
  }
  try {
    const result = await body(rows, branch)
    log.assertOwned()
    await site.ask(branch.commit(), callMsMax)
    return result
  } catch (error) {
    await site.ask(branch.rollback()).catch(() => branch.abandon())
    throw error
  }
}
