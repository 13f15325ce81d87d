import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { begin, createAccounts, openDatabase, openSource, serverEngines, sqlEngines, uniqueName } from './support.ts'

describe.each(sqlEngines)('markers on %s', async (engine) => {
  const { source } = await openDatabase(engine)
  const { recovery } = source

  test('are none before their table exists, which the tables of the source then leave out', async () => {
    expect(await recovery.markers('')).toEqual([])
    await recovery.install()
    expect(await source.tables()).toEqual([])
  })

  test.each([
    ['commit', 'committed', '😀'],
    ['rollback', 'aborted', null],
  ])('wait for the %s of a branch in flight', async (end, outcome, note) => {
    await recovery.install()
    const key = uniqueName()
    const branch = await begin(source)
    await branch.mark(key, '😀')
    const settled = recovery.settle(key)
    expect(await Promise.race([settled, sleep(100, 'waiting')])).toBe('waiting')
    await branch[end]()
    expect(await settled).toEqual({ key, outcome, note })
  })

  test('keep a branch from committing once they are settled as aborted', async () => {
    await recovery.install()
    await Promise.all(['a_1', 'A_1', 'ab1'].map((key) => recovery.settle(key)))
    const branch = await begin(source)
    await expect(branch.mark('a_1')).rejects.toMatchObject({ code: 'CONFLICT' })
    await branch.rollback()
    expect(await recovery.markers('a_')).toEqual([{ key: 'a_1', outcome: 'aborted', note: null }])
    await recovery.forget(['a_1', 'unknown'])
    expect(await recovery.markers('a_')).toEqual([])
  })
})

describe.each(serverEngines)('recovery on %s', async (engine) => {
  const database = await openDatabase(engine)
  const { source } = database
  const { recovery } = source

  async function written(through = source, options = {}) {
    const accounts = await createAccounts(database)
    const name = uniqueName()
    const branch = await begin(through, { name, ...options })
    await branch.write(accounts.set({ id: 1 }, { balance: 1 }))
    return { ...accounts, table: accounts.name, name, branch }
  }

  /** Cuts the connection once, when the server answers the statement that has this text. */
  async function losingAnswerTo(text) {
    const proxy = await startProxy(database.url)
    let seen = false
    proxy.intercept = (chunk, direction) => {
      if (direction === 'sent') seen ||= chunk.includes(text)
      else if (seen) proxy.intercept = undefined
      return seen && direction === 'received' ? 'cut' : undefined
    }
    return openSource(engine, proxy.url)
  }

  const outcomes = [
    ['commit', 1],
    ['rollback', 100],
  ]

  test.each(outcomes)('is not needed for the %s of a prepared branch', async (outcome, balance) => {
    const { branch, name, balances } = await written()
    await branch.prepare('.x')
    const fullName = recovery.namesLate ? `${name}.x` : name
    expect(await recovery.prepared()).toContain(fullName)
    await branch[outcome]()
    expect(await recovery.prepared()).not.toContain(fullName)
    expect(await balances()).toEqual([balance, 100])
  })

  test.each(outcomes)('can %s an abandoned branch, any number of times', async (outcome, balance) => {
    const { branch, name, balances } = await written()
    await branch.prepare()
    branch.abandon()
    await recovery.finish(name, outcome)
    await recovery.finish(name, outcome)
    expect(await balances()).toEqual([balance, 100])
  })

  test('finishes a prepared branch that wrote nothing', async () => {
    const name = uniqueName()
    const branch = await begin(source, { name })
    await branch.prepare()
    branch.abandon()
    await recovery.finish(name, 'commit')
    expect(await recovery.prepared()).not.toContain(name)
  })

  test.runIf(engine === 'mysql')('does not call a branch finished that another session still has', async ({ skip }) => {
    const { branch, name } = await written()
    await branch.prepare()
    // MySQL 8 takes a branch from its session when it is prepared.
    if (!(await source.capabilities()).engine.startsWith('MariaDB')) return branch.rollback().then(() => skip())
    await expect(recovery.finish(name, 'commit')).rejects.toMatchObject({ code: 'CONFLICT' })
    await branch.rollback()
  })

  test('shows a wait for a prepared branch', async () => {
    const { branch, name, set } = await written()
    await branch.prepare()
    branch.abandon()
    const waiter = await begin(source)
    const write = waiter.write(set({ id: 1 }, { balance: 2 }))
    const holder = engine === 'postgres' ? { kind: 'prepared', id: name } : { kind: 'prepared' }
    await vi
      .waitFor(async () => expect(await source.waits()).toMatchObject([{ holders: [holder] }]), 8000)
      .finally(() => recovery.finish(name, 'rollback'))
    await write
    await waiter.rollback()
  })

  test('is told when the answer to a commit was lost', async () => {
    const { branch, balances } = await written(await losingAnswerTo(engine === 'mysql' ? 'one phase' : 'commit\0'))
    await expect(branch.commit()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' })
    await vi.waitFor(async () => expect(await balances()).toEqual([1, 100]))
  })

  test('is not needed to roll back a branch whose vote was lost', async () => {
    const { branch, name, balances } = await written(
      await losingAnswerTo(engine === 'mysql' ? 'xa prepare' : 'prepare transaction'),
    )
    await expect(branch.prepare()).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    await branch.rollback()
    expect(await recovery.prepared()).not.toContain(name)
    expect(await balances()).toEqual([100, 100])
  })

  test("ends the sessions of its log's earlier epochs, and no others", async () => {
    const log = uniqueName()
    const reign = (identity) => {
      const source = openSource(engine, database.url)
      source.recovery.identify(identity)
      return source
    }
    const identities = [
      { log, epoch: 9 },
      { log, epoch: 10 },
      { log, epoch: 16 },
      { log: uniqueName(), epoch: 1 },
    ]
    const writers = []
    for (const identity of identities) writers.push(await written(reign(identity)))
    await reign({ log, epoch: 10 }).recovery.endOlderSessions()
    const commits = await Promise.allSettled(writers.map(({ branch }) => branch.commit()))
    expect(commits.map(({ status }) => status)).toEqual(['rejected', 'fulfilled', 'fulfilled', 'fulfilled'])
    expect(await writers[0].balances()).toEqual([100, 100])
  })
})

test.runIf(has('postgresNoPrepare'))(
  'PostgreSQL without prepared transactions says so, and a prepare rolls back',
  async () => {
    const database = await createDatabase('postgresNoPrepare')
    const source = openSource('postgres', database.url)
    expect(await source.capabilities()).toMatchObject({
      prepare: false,
      advice: expect.arrayContaining([expect.stringContaining('max_prepared')]),
    })
    const accounts = await createAccounts({ ...database, source })
    const branch = await begin(source, { name: uniqueName() })
    await branch.write(accounts.delete({ id: 1 }))
    await expect(branch.prepare()).rejects.toMatchObject({ code: 'SOURCE_ERROR' })
    await branch.rollback()
    expect(await accounts.balances()).toEqual([100, 100])
  },
)
