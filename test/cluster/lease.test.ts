import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it } from 'vitest'
import { dial } from '../../src/cluster/transport.ts'
import { pack } from '../../src/cluster/wire.ts'
import { ownLog, serverOf } from '../../src/commit/log/open.ts'
import { findLease, takeLease } from '../../src/commit/log/postgres/log.ts'
import { serve } from '../../src/server/serve.ts'
import { readConsistently } from '../support/consistent-read.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { createTable, storedIn } from '../support/tables.ts'
import { createBank, terms, total, totalIn, transfer, until } from './support.ts'

const roleOf = (federation) => federation.internals.engine.cluster.role
const decision = (attempt) => ({ kind: 'add', attempt, position: 0, entry: { kind: 'decision', outcome: 'commit' } })

async function own(url) {
  const log = await ownLog({ folder: '.', transactions: { log: url } })
  atEnd(() => log.close())
  return log
}

describe.runIf(has('postgres')).concurrent('a log in PostgreSQL', () => {
  it('takes no write from an owner that still believes in its lease', async () => {
    const { url, sql } = await createDatabase('postgres')
    const first = await own(url)
    const server = await serverOf(url, '.')
    const lease = await findLease(server)
    expect(await takeLease(server, lease, null)).toBeUndefined()
    let second
    while (!second) {
      await sql("update entente_log_lease set expires = '-infinity'")
      second = await takeLease(server, lease, null)
    }
    atEnd(() => second.close())
    await expect(first.write([decision('a')])).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' })
    expect(() => first.assertOwned()).toThrow('no longer holds the lease')
    await first.close()
    await second.write([decision('b')])
    expect(await second.unfinished()).toMatchObject([{ attempt: 'b' }])
    expect([first.knows(second.identity), second.knows(first.identity)]).toEqual([false, true])
    const late = 'select entente_log_write($1, 1, $2) as written'
    expect(await sql(late, [second.identity.epoch, '[["end", "b"]]'])).toEqual([{ written: false }])
  })

  it('asks again for a lost answer, and says so if it cannot tell', async () => {
    const proxy = await startProxy((await createDatabase('postgres')).url)
    const log = await own(proxy.url)
    let losses = 1
    proxy.intercept = (chunk, direction) =>
      direction === 'received' && chunk.includes('written') && losses-- > 0 ? 'cut' : undefined
    await log.write([decision('a')])
    expect(losses).toBe(-1)
    losses = 2
    await expect(log.write([decision('b')])).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' })
  })

  it('refuses a later format and a changed entry, and shows no password', async () => {
    const { url, sql } = await createDatabase('postgres')
    const log = await own(url)
    await log.write([decision('a')])
    await sql("update entente_log_entries set entry = replace(entry, 'commit', 'commix')")
    await expect(log.unfinished()).rejects.toThrow('fails its checksum')
    await sql('update entente_log set format = 2')
    await expect(own(url)).rejects.toThrow('has format 2')
    const missing = Object.assign(new URL(url), { password: 'hunter2', pathname: '/missing' }).href
    for (const [wrong, code] of [
      [missing, 'LOG_UNAVAILABLE'],
      [`${missing}?sslmod=require`, 'BAD_CONFIG'],
    ]) {
      await expect(own(wrong)).rejects.toMatchObject({ code, message: expect.not.stringContaining('hunter2') })
    }
  })
})

describe.runIf(has('postgres', 'mysql', 'mongo')).concurrent('a gateway that is cut off', { timeout: 60_000 }, () => {
  async function behindProxy(engines) {
    const bank = await createBank(engines)
    const proxy = await startProxy(bank.log.url)
    return { bank, proxy, first: await open({ ...bank.config, transactions: { log: proxy.url } }) }
  }

  it('from the log is fenced at every source, and comes back as a follower', async () => {
    const { bank, proxy, first } = await behindProxy({ north: 'postgres', south: 'mysql', east: 'mongo' })
    const second = await open(bank.config)
    const set = (tx, id, balance) => tx.update('account', { where: { id: { _eq: id } }, _set: { balance } })
    const ids = [0, 100, 200]
    let written = 0
    let overtaken = false
    // Each writes one source, so its commit never asks the log.
    const stale = ids.map((id) =>
      first
        .transaction(async (tx) => {
          await set(tx, id, -1)
          written++
          await until(() => overtaken)
        })
        .catch(({ code }) => code),
    )
    const straddling = [first, second].map(({ internals: { engine } }) => {
      let reads = 0
      const tables = ['north', 'south'].map((source) => ({ source, table: 'unwritten' }))
      return readConsistently(engine.concurrency.windows, tables, () => until(() => overtaken).then(() => ++reads))
    })
    let runs = 0
    const interrupted = second.transaction(async (tx) => {
      await tx.update('account', { where: { id: { _eq: 1 } }, _inc: { balance: 1 } })
      if (++runs === 1) await until(() => overtaken)
      await tx.update('account', { where: { id: { _eq: 101 } }, _inc: { balance: -1 } })
      return (await tx.get('account', { id: 1 })).balance
    })
    await until(() => written === ids.length && runs === 1)
    proxy.hang()
    for (const id of ids)
      await until(() => roleOf(second) === 'coordinator').then(() => second.transaction((tx) => set(tx, id, 7)))
    overtaken = true
    expect(await Promise.all(stale)).toEqual(ids.map(() => 'LOG_UNAVAILABLE'))
    expect([await interrupted, runs]).toEqual([1001, 2])
    const reading = first.find('account', { where: { id: { _in: ids } } })
    expect(await Promise.race([reading, sleep(200, 'waits')])).toBe('waits')
    expect(totalIn(await first.data(`query @relaxed ${total}`))).toBe(bank.total - 3 * 993)
    proxy.heal()
    expect((await reading).map(({ balance }) => balance)).toEqual([7, 7, 7])
    expect(roleOf(first)).toBe('follower')
    // No commit of either reign overlapped them, but no gateway could know that.
    expect(await Promise.all(straddling)).toEqual([2, 2])
    await second.close()
    await first.data(transfer, terms('again', 0, 200, 1))
    expect(roleOf(first)).toBe('coordinator')
  })

  it('from the log is not ready, and goes on in its epoch if nobody took over', async () => {
    const { proxy, first } = await behindProxy({ north: 'postgres' })
    const { epoch } = first.internals.engine.cluster
    const serving = await serve(first.handler, { port: 0 })
    atEnd(() => serving.close())
    const readiness = () => fetch(`${serving.url}/readyz`).then((response) => response.json())
    expect(await readiness()).toMatchObject({ status: 'ok', gateway: { role: 'coordinator', epoch } })
    proxy.cut()
    await until(() => first.internals.engine.cluster.stranded)
    const gateway = { role: 'waiting', error: expect.stringContaining('has not been renewed') }
    expect(await readiness()).toMatchObject({ status: 'down', gateway })
    const writing = first.data(transfer, terms('a', 0, 1, 1))
    proxy.heal()
    expect((await writing).paid.balance).toBe(999)
    expect(first.internals.engine.cluster.epoch).toBe(epoch)
  })

  it('from a copy does not let a follower read that copy', async () => {
    const bank = await createBank({ north: 'postgres', south: 'mysql', east: 'mongo' })
    const names = ['north', 'south', 'east']
    for (const name of names) await createTable(bank[name], 'rate', { id: 'int primary key', value: 'int' }, [[1, 0]])
    const from = { replicas: names.map((source) => ({ source, table: 'rate' })), write: 'majority' }
    const entities = { rate: { key: ['id'], fields: { id: 'int', value: 'int' }, from } }
    const openWith = (url) => {
      process.env.FIRST_COPY_URL = url
      return open({ ...bank.config, sources: { ...bank.sources, north: { url: `\${FIRST_COPY_URL}` } }, entities })
    }
    const proxy = await startProxy(bank.north.url)
    const [coordinator, follower] = [await openWith(proxy.url), await openWith(bank.north.url)]
    expect(await follower.find('rate')).toEqual([{ id: 1, value: 0 }])
    proxy.cut()
    await coordinator.data('mutation { update_rate(where: {}, _set: { value: 1 }) { affected_rows } }')
    expect(await follower.find('rate')).toEqual([{ id: 1, value: 1 }])
    expect(await storedIn(bank.north, 'rate', 'value')).toEqual(['0'])
    await coordinator.close()
    expect(await follower.find('rate')).toEqual([{ id: 1, value: 1 }])
    await until(async () => (await storedIn(bank.north, 'rate', 'value'))[0] === '1')
  })

  it('while it holds commits back loses its hold', async () => {
    const { bank, first } = await behindProxy({ north: 'postgres' })
    await first.data(transfer, terms('a', 0, 1, 1))
    const [{ gateway }] = await bank.log.sql('select gateway from entente_log_lease')
    const socket = await dial(gateway.door)
    atEnd(() => socket.destroy())
    const beating = setInterval(() => socket.write('["news"]\n'), 50)
    socket.write(`${JSON.stringify(['call', 1, 'hold', [pack([{ source: 'north', table: null }]), ['function']]])}\n`)
    while (!String(await once(socket, 'data')).includes('"call"'));
    const writing = first.data(transfer, terms('b', 0, 1, 1))
    await until(() => first.internals.engine.concurrency.counters.windowsHeld > 0)
    clearInterval(beating)
    expect((await writing).paid.balance).toBe(998)
  })
})
