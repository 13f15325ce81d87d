import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it } from 'vitest'
import { dial } from '../../src/cluster/transport.ts'
import { pack } from '../../src/cluster/wire.ts'
import { ownLog, serverOf } from '../../src/commit/log/open.ts'
import { findLease, takeLease } from '../../src/commit/log/postgres.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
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
    await until(() => written === ids.length)
    proxy.hang()
    for (const id of ids)
      await until(() => roleOf(second) === 'coordinator').then(() => second.transaction((tx) => set(tx, id, 7)))
    overtaken = true
    expect(await Promise.all(stale)).toEqual(ids.map(() => 'LOG_UNAVAILABLE'))
    const reading = first.find('account', { where: { id: { _in: ids } } })
    expect(await Promise.race([reading, sleep(200, 'waits')])).toBe('waits')
    expect(totalIn(await first.data(`query @relaxed ${total}`))).toBe(bank.total - 3 * 993)
    proxy.heal()
    expect((await reading).map(({ balance }) => balance)).toEqual([7, 7, 7])
    expect(roleOf(first)).toBe('follower')
    await second.close()
    await first.data(transfer, terms('again', 0, 200, 1))
    expect(roleOf(first)).toBe('coordinator')
  })

  it('from the log goes on in its epoch if nobody took over', async () => {
    const { proxy, first } = await behindProxy({ north: 'postgres' })
    const { epoch } = first.internals.engine.cluster
    proxy.cut()
    await until(() => roleOf(first) === 'waiting')
    const writing = first.data(transfer, terms('a', 0, 1, 1))
    proxy.heal()
    expect((await writing).paid.balance).toBe(999)
    expect(first.internals.engine.cluster.epoch).toBe(epoch)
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
