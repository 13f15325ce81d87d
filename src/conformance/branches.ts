import assert from 'node:assert/strict'
import type { Branch, BranchOptions } from '../source/index.ts'
import { assertWaiting, type Checks, counterRows, eventually, NotApplicable, rejectsWith, type Trial } from './trial.ts'

/** A branch that has locked row 1, and may have changed it. */
async function held(trial: Trial, options?: Partial<BranchOptions>) {
  await trial.needs('rowLocks')
  const table = await trial.transactionalCounters()
  const holder = await trial.begin({ owner: 'holder', ...options })
  await trial.lock(holder, table, 1)
  return { table, holder }
}

async function assertReported(
  trial: Trial,
  wait: (waiter: Branch) => Promise<unknown>,
  meanwhile = async (): Promise<unknown> => undefined,
): Promise<void> {
  const controller = new AbortController()
  const waiter = await trial.begin({ owner: 'waiter', signal: controller.signal })
  const reason = new Error('chosen as the victim')
  const ended = assert.rejects(wait(waiter), reason)
  const reported = async (): Promise<boolean> =>
    (await trial.source.waits()).some(
      (found) =>
        found.waiter.id === 'waiter' && found.holders.some(({ kind, id }) => kind === 'global' && id === 'holder'),
    )
  await eventually('the wait was reported', reported)
    .then(meanwhile)
    .then(() => eventually('the wait was reported again', reported))
    .finally(() => controller.abort(reason))
  await ended
  await waiter.rollback()
  await eventually('the wait was gone', async () => !(await reported()))
}

export const branchChecks: Checks = {
  async 'a branch reads its own writes, in calls that overlap, and others see none until it commits'(trial) {
    const table = await trial.transactionalCounters()
    const branch = await trial.begin()
    await Promise.all([branch.write(table.update([1], 'n', 'add', 1)), branch.write(table.delete([2]))])
    assert.deepEqual(await Promise.all([trial.rows(table, branch), trial.lock(branch, table, 2)]), [[[1, 11]], []])
    assert.deepEqual(await trial.rows(table), counterRows)
    await branch.commit()
    assert.deepEqual(await trial.rows(table), [[1, 11]])
  },

  async 'a branch that rolls back or is abandoned leaves nothing, and gives up its connection'(trial) {
    const table = await trial.transactionalCounters()
    const source = trial.open({ pool: 1 })
    for (const end of ['rollback', 'abandon', 'rollback'] as const) {
      const branch = await trial.begin({}, source)
      assert.equal((await branch.write(table.delete([1]))).count, 1)
      await branch[end]()
    }
    assert.deepEqual(await trial.rows(table, source), counterRows)
  },

  async 'a branch cannot commit after a failed statement'(trial) {
    const table = await trial.transactionalCounters()
    const branch = await trial.begin()
    await branch.write(table.delete([2]))
    await rejectsWith(branch.write(table.insert([[1, 0]])), 'CONSTRAINT_VIOLATION')
    await assert.rejects(branch.commit())
    assert.deepEqual(await trial.rows(table), counterRows)
  },

  async 'a locking read waits for the holder, and gives what that committed'(trial) {
    const { table, holder } = await held(trial)
    const waiter = await trial.begin({}, trial.open())
    const waiting = trial.lock(waiter, table, 1)
    await assertWaiting(waiting)
    await holder.write(table.update([1], 'n', 'add', 1))
    await holder.commit()
    assert.deepEqual(await waiting, [[1, 11]])
  },

  async 'a shared lock keeps writers out'(trial) {
    await trial.needs('rowLocks')
    const table = await trial.transactionalCounters()
    const reader = await trial.begin()
    await trial.lock(reader, table, 1, { mode: 'share', wait: true })
    const waiting = trial.commit((branch) => branch.write(table.delete([1])), trial.open())
    await assertWaiting(waiting)
    await reader.commit()
    assert.equal((await waiting).count, 1)
  },

  async 'a locking read sees what was committed after the branch began'(trial) {
    const table = await trial.counters()
    const branch = await trial.begin()
    await trial.rows(table, branch)
    await trial.write(table.update([2], 'n', 'add', 1))
    assert.deepEqual(await trial.lock(branch, table, 2), [[2, 21]])
  },

  async 'a lock that is not to be waited for, or not for long, is CONFLICT'(trial) {
    const { table } = await held(trial)
    const impatient = await trial.begin({ lockWaitMs: 3_600_000 })
    await rejectsWith(trial.lock(impatient, table, 1, { mode: 'update', wait: false }), 'CONFLICT')
    await impatient.rollback()
    await rejectsWith(trial.lock(await trial.begin({ lockWaitMs: 100 }), table, 1), 'CONFLICT')
  },

  async 'a wait is reported with its holder, and ends with the reason of its signal'(trial) {
    await trial.needs('visibleWaits')
    const { table } = await held(trial)
    await assertReported(trial, (waiter) => trial.lock(waiter, table, 1))
  },

  async 'a wait for a key that another branch has inserted is reported with that branch'(trial) {
    await trial.needs('visibleWaits')
    const table = await trial.transactionalCounters()
    const holder = await trial.begin({ owner: 'holder' })
    await holder.write(table.insert([[3, 30]]))
    await assertReported(trial, (waiter) => waiter.write(table.insert([[3, 31]])))
  },

  async 'a wait is still reported once the holder has made the row longer'(trial) {
    await trial.needs('visibleWaits')
    const table = await trial.table({ v: 'string' }, [[1, 'short']])
    if (!table.info.transactional) throw new NotApplicable()
    const holder = await trial.begin({ owner: 'holder' })
    await holder.write(table.update([1], 'v', 'set', 'other'))
    await assertReported(
      trial,
      (waiter) => waiter.write(table.update([1], 'v', 'set', 'mine')),
      () => holder.write(table.update([1], 'v', 'set', 'long'.repeat(20))),
    )
  },

  async 'a branch that stays idle loses its locks, and cannot commit'(trial) {
    if (trial.harness.lacksIdleTimeout) throw new NotApplicable()
    const { table, holder } = await held(trial, { idleMs: 300 })
    await holder.write(table.delete([1]))
    await trial.commit((branch) => branch.write(table.update([1], 'n', 'add', 1)), trial.open())
    await assert.rejects(holder.commit())
    assert.deepEqual((await trial.rows(table))[0], [1, 11])
  },

  async 'a snapshot shows all that was committed before it, and nothing later'(trial) {
    await trial.needs('snapshots')
    const table = await trial.transactionalCounters()
    const snapshot = await trial.source.snapshot()
    try {
      await trial.write(table.delete([1]))
      const reads = [trial.rows(table, snapshot), trial.rows(table, snapshot)]
      assert.deepEqual(await Promise.all(reads), [counterRows, counterRows])
    } finally {
      await snapshot.release()
    }
  },

  async 'two branches never hold the ticket at once'(trial) {
    await trial.needs('serializable')
    await trial.source.recovery.install()
    const first = await trial.begin({ serializable: true })
    await first.takeTicket()
    const second = await trial.begin({ serializable: true, lockWaitMs: 100 })
    await rejectsWith(second.takeTicket(), 'CONFLICT')
    await first.commit()
  },
}
