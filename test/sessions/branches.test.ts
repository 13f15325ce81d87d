import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import {
  begin,
  createAccounts,
  forUpdate,
  openDatabase,
  openSource,
  serverEngines,
  sqlEngines,
  tableOf,
  uniqueName,
} from './support.ts'

describe.each(sqlEngines)('a branch on %s', async (engine) => {
  const database = await openDatabase(engine)
  const { source } = database

  async function localLock(accounts) {
    const local = await database.session()
    await local.sql('begin')
    await local.sql(`update ${accounts.name} set balance = balance + 1 where id = 1`)
    return local
  }

  test('reads its own writes, which nobody else sees before the commit', async () => {
    const accounts = await createAccounts(database)
    const balance = accounts.select(['balance'], { id: 1 })
    const branch = await begin(source)
    expect(await branch.write(accounts.add({ id: [1, 7] }, { balance: 5 }))).toEqual({ count: 1, rows: [] })
    expect(Number(await branch.read(balance, []))).toBe(105)
    expect(Number(await source.read(balance, []))).toBe(100)
    await branch.commit()
    expect(await accounts.balances()).toEqual([105, 100])
  })

  test('counts a row that it matched and left as it was', async () => {
    const accounts = await createAccounts(database)
    const branch = await begin(source)
    expect((await branch.write(accounts.set({ id: 1 }, { balance: 100 }))).count).toBe(1)
    await branch.rollback()
  })

  test('cannot commit after a statement has failed', async () => {
    const accounts = await createAccounts(database)
    const branch = await begin(source, { name: uniqueName() })
    await branch.write(accounts.add({ id: 1 }, { balance: 500 }))
    const refusal = { code: 'CONSTRAINT_VIOLATION', message: expect.stringMatching(/^source shop: /) }
    await expect(branch.write(accounts.add({ id: 2 }, { balance: -500 }))).rejects.toMatchObject(refusal)
    await expect(branch.commit()).rejects.toMatchObject(refusal)
    expect(await accounts.balances()).toEqual([100, 100])
  })

  test('keeps stored values out of the message for callers with limited access', async () => {
    const accounts = await createAccounts(database)
    const branch = await begin(source)
    const error = await branch.write(accounts.insert([{ id: 2, balance: 1 }])).catch((error) => error)
    await branch.rollback()
    expect(error.discreet).toBe('source shop: the write breaks a constraint')
  })

  test('gives up a wait for a lock after its limit, and at once if told not to wait', async () => {
    const accounts = await createAccounts(database)
    const local = await localLock(accounts)
    for (const [lockWaitMs, wait] of [
      [100, true],
      [600_000, false],
    ]) {
      const branch = await begin(source, { lockWaitMs })
      const locking = accounts.select(['balance'], { id: 1 }, { lock: { mode: 'update', wait } })
      await expect(branch.read(locking, [])).rejects.toMatchObject({ code: 'CONFLICT' })
      await branch.rollback()
    }
    await local.sql('rollback')
  })

  test('shows its wait for a local application, and ends it when the signal aborts', async () => {
    const accounts = await createAccounts(database)
    const local = await localLock(accounts)
    const controller = new AbortController()
    const branch = await begin(source, { owner: 'waiter', signal: controller.signal, lockWaitMs: 600_000 })
    const write = branch.write(accounts.add({ id: [2, 1] }, { balance: 5 })).catch((error) => error)
    const wait = { waiter: { kind: 'global', id: 'waiter' }, holders: [{ kind: 'local' }], needs: 'all' }
    await vi.waitFor(async () => expect(await source.waits()).toMatchObject([wait]), 10_000)
    controller.abort('chosen as a victim')
    expect(await write).toBe('chosen as a victim')
    await branch.rollback()
    await local.sql(`update ${accounts.name} set balance = 7 where id = 2`)
    await local.sql('commit')
    expect(await accounts.balances()).toEqual([101, 7])
  })

  test.each(['update', 'share'])(
    'shows its wait for a branch with a lock for %s, then reads what that committed',
    async (mode) => {
      const accounts = await createAccounts(database)
      const [first, second] = [await begin(source, { owner: 'first' }), await begin(source, { owner: 'second' })]
      await first.read(accounts.select(['balance'], { id: 1 }, { lock: { mode, wait: true } }), [])
      const read = second.read(accounts.select(['balance'], { id: 1 }, forUpdate), [])
      const wait = { waiter: { id: 'second' }, holders: expect.arrayContaining([{ kind: 'global', id: 'first' }]) }
      await vi.waitFor(async () => expect(await source.waits()).toMatchObject([wait]), 10_000)
      await first.write(accounts.set({ id: 2 }, { balance: 1 }))
      await first.commit()
      await read
      expect(Number(await second.read(accounts.select(['balance'], { id: 2 }), []))).toBe(1)
      await second.commit()
    },
  )

  test('leaves a connection for reads when branches fill the pool, and shows who waits for it', async () => {
    const accounts = await createAccounts(database)
    const small = openSource(engine, database.url, { pool: 1 })
    const first = await begin(small, { owner: 'first' })
    const second = begin(small, { owner: 'second' })
    expect(await small.read(accounts.select(['id']), [])).toHaveLength(2)
    const wait = { waiter: { kind: 'global', id: 'second' }, holders: [{ kind: 'global', id: 'first' }], needs: 'any' }
    expect(await small.waits()).toEqual([wait])
    await expect(begin(small, { lockWaitMs: 20 })).rejects.toMatchObject({ code: 'CONFLICT' })
    await first.rollback()
    await (await second).rollback()
  })

  test('loses no update among twenty at once on a pool of two', async () => {
    const accounts = await createAccounts(database)
    const small = openSource(engine, database.url, { pool: 2 })
    const increment = async () => {
      const branch = await begin(small)
      const [[balance]] = await branch.read(accounts.select(['balance'], { id: 1 }, forUpdate), [])
      await branch.write(accounts.set({ id: 1 }, { balance: Number(balance) + 1 }))
      await branch.commit()
    }
    await Promise.all(Array.from({ length: 20 }, increment))
    expect(await accounts.balances()).toEqual([120, 100])
  })

  test('queues for the ticket, where serializable updates of it would fail', async () => {
    await Promise.all([source.recovery.install(), source.recovery.install()])
    const take = async () => {
      const branch = await begin(source, { serializable: true })
      await branch.takeTicket()
      await branch.commit()
    }
    await Promise.all([take(), take(), take(), take()])
    expect(Number((await database.sql('select ticket from entente_ticket'))[0].ticket)).toBe(4)
  })

  test('reads a view with a lock, and a read-only source without one', async () => {
    const accounts = await createAccounts(database)
    await database.sql(`create view totals as select balance, count(*) as n from ${accounts.name} group by balance`)
    const branch = await begin(source)
    expect(await branch.read((await tableOf(source, 'totals')).select(['balance'], {}, forUpdate), [])).toHaveLength(1)
    await branch.commit()

    const readOnly = openSource(engine, database.url, { readOnly: true })
    const theirs = await tableOf(readOnly, accounts.name)
    const reader = await begin(readOnly)
    expect(await reader.read(theirs.select(['id'], {}, forUpdate), [])).toHaveLength(2)
    await database.sql(`update ${accounts.name} set balance = 0`)
    await expect(reader.write(theirs.delete({ id: 1 }))).rejects.toMatchObject({ code: 'READ_ONLY' })
    await reader.rollback()
    expect((await readOnly.capabilities()).rowLocks).toBe(false)
  })

  test.runIf(engine !== 'mysql')('rolls back when a deferred key refuses the commit', async () => {
    const accounts = await createAccounts(database)
    await database.sql(
      `create table card (id int primary key, account int references ${accounts.name} deferrable initially deferred)`,
    )
    const branch = await begin(source)
    await branch.write((await tableOf(source, 'card')).insert([{ id: 1, account: 9 }]))
    await expect(branch.commit()).rejects.toMatchObject({ code: 'CONSTRAINT_VIOLATION' })
    await database.sql('insert into card values (1, 1)')
  })

  test.runIf(serverEngines.includes(engine))('is ended by the server when it stays idle', async () => {
    const accounts = await createAccounts(database)
    const branch = await begin(source, { idleMs: 200 })
    await branch.write(accounts.set({ id: 1 }, { balance: 0 }))
    await database.sql(`update ${accounts.name} set balance = balance + 1 where id = 1`)
    await sleep(50)
    await expect(branch.commit()).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    expect(await accounts.balances()).toEqual([101, 100])
  })

  test.runIf(serverEngines.includes(engine))('loses a deadlock with CONFLICT, and the other goes on', async () => {
    const accounts = await createAccounts(database)
    const branches = [await begin(source, { name: uniqueName() }), await begin(source, { name: uniqueName() })]
    for (const [at, branch] of branches.entries()) await branch.write(accounts.add({ id: 1 + at }, { balance: 1 }))
    const outcomes = branches.map((branch, at) =>
      branch.write(accounts.add({ id: 2 - at }, { balance: 1 })).then(
        () => branch.commit().then(() => 'committed'),
        (error) => branch.rollback().then(() => error.code),
      ),
    )
    expect((await Promise.all(outcomes)).sort()).toEqual(['CONFLICT', 'committed'])
    expect(await accounts.balances()).toEqual([101, 101])
  })
})
