import assert from 'node:assert/strict'
import { hasCode } from '../runtime/index.ts'
import type { Source } from '../source/index.ts'
import { type Checks, counterRows, eventually, type Trial, uniqueName } from './trial.ts'

async function installed(trial: Trial): Promise<Source['recovery']> {
  await trial.needs('transactions')
  const { recovery } = trial.source
  await recovery.install()
  await recovery.install()
  return recovery
}

/** A prepared branch that deletes row 1. */
async function prepared(trial: Trial) {
  await trial.needs('prepare')
  const table = await trial.transactionalCounters()
  const start = `conformance.${uniqueName()}`
  const branch = await trial.begin({ name: start })
  await branch.write(table.delete([1]))
  await branch.prepare('.late')
  return { table, branch, name: trial.source.recovery.namesLate ? `${start}.late` : start }
}

async function finishedElsewhere(trial: Trial, outcome: 'commit' | 'rollback'): Promise<void> {
  const { table, branch, name } = await prepared(trial)
  branch.abandon()
  const { recovery } = trial.open()
  assert((await recovery.prepared()).includes(name))
  await eventually('the branch was finished', () =>
    recovery.finish(name, outcome).then(
      () => true,
      (error: unknown) => (hasCode(error, 'CONFLICT') ? false : Promise.reject(error)),
    ),
  )
  assert(!(await recovery.prepared()).includes(name))
  await recovery.finish(name, outcome)
  assert.deepEqual(await trial.rows(table), counterRows.slice(outcome === 'commit' ? 1 : 0))
}

export const recoveryChecks: Checks = {
  async 'a marker commits with its branch, is found by its exact prefix, and can be forgotten'(trial) {
    const recovery = await installed(trial)
    const prefix = uniqueName()
    const marker = { key: `${prefix}_a`, outcome: 'committed', note: '{"answer":"😀"}' }
    await trial.commit((branch) => branch.mark(marker.key, marker.note))
    await trial.commit((branch) => branch.mark(`${prefix}xa`))
    assert.deepEqual(await recovery.settle(marker.key), marker)
    assert.deepEqual(await recovery.markers(`${prefix}_`), [marker])
    await recovery.forget([marker.key, 'never made'])
    await recovery.forget([])
    assert.deepEqual(await recovery.markers(prefix), [{ key: `${prefix}xa`, outcome: 'committed', note: null }])
  },

  async 'a branch cannot commit a key that was settled as aborted'(trial) {
    const recovery = await installed(trial)
    const table = await trial.transactionalCounters()
    const key = uniqueName()
    for (const _ of ['first', 'again'])
      assert.deepEqual(await recovery.settle(key), { key, outcome: 'aborted', note: null })
    await assert.rejects(trial.commit((branch) => branch.write(table.delete([1])).then(() => branch.mark(key))))
    assert.deepEqual(await trial.rows(table), counterRows)
  },

  async 'settling a key while its branch ends agrees with how it ended'(trial) {
    await installed(trial)
    const { recovery } = trial.open()
    await recovery.markers('warm')
    for (const end of ['commit', 'rollback'] as const) {
      const key = uniqueName()
      const branch = await trial.begin()
      await branch.mark(key)
      const [marker, ended] = await Promise.allSettled([recovery.settle(key), branch[end]()])
      assert.equal(marker.status, 'fulfilled')
      assert.equal(marker.value.outcome, end === 'commit' && ended.status === 'fulfilled' ? 'committed' : 'aborted')
    }
  },

  async 'a prepared branch shows nothing until it commits, and can still roll back'(trial) {
    for (const end of ['commit', 'rollback'] as const) {
      const { table, branch, name } = await prepared(trial)
      assert.deepEqual(await trial.rows(table), counterRows)
      await branch[end]()
      assert.deepEqual(await trial.rows(table), counterRows.slice(end === 'commit' ? 1 : 0))
      assert(!(await trial.source.recovery.prepared()).includes(name))
    }
  },

  async 'every connection gives the same id for the server'(trial) {
    assert.equal(await trial.open().recovery.serverId?.(), await trial.source.recovery.serverId?.())
  },

  'an abandoned prepared branch is committed from another source': (trial) => finishedElsewhere(trial, 'commit'),
  'an abandoned prepared branch is rolled back from another source': (trial) => finishedElsewhere(trial, 'rollback'),

  async 'a new epoch ends the branches of older ones, and no others'(trial) {
    await trial.needs('fencing')
    const table = await trial.transactionalCounters()
    const log = uniqueName()
    const [former, stranger, current] = [trial.open(), trial.open(), trial.open()]
    former.recovery.identify({ log, epoch: 9 })
    stranger.recovery.identify({ log: uniqueName(), epoch: 1 })
    current.recovery.identify({ log, epoch: 10 })
    const [fenced, unrelated, own] = [
      await trial.begin({}, former),
      await trial.begin({}, stranger),
      await trial.begin({}, current),
    ]
    await fenced.write(table.delete([1]))
    await unrelated.write(table.insert([[3, 30]]))
    await own.write(table.insert([[4, 40]]))
    await current.recovery.endOlderSessions()
    await assert.rejects(fenced.commit())
    await Promise.all([unrelated.commit(), own.commit()])
    assert.deepEqual(await trial.rows(table), [...counterRows, [3, 30], [4, 40]])
  },
}
