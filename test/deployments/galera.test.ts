import { describe, expect, test } from 'vitest'
import { mysqlDriver } from '../../adapters/mysql/driver.ts'
import { DatabaseServer } from '../../adapters/sql/driver/server.ts'
import { audit, configOf, createBank, eventually, newAccount, routeOf } from '../commit/support/banks.ts'
import { outcomeOf, transfer } from '../commit/support/transfer.ts'
import { begin, createAccounts, openSource } from '../sessions/support.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { canStart, startGalera } from '../support/servers.ts'
import { balanceOf, deposit, expectTransfers, times } from './support.ts'

const nodes = has('postgres') && canStart('galera') ? await startGalera() : undefined

describe.runIf(nodes)('a Galera cluster', async () => {
  if (!nodes) return
  const bank = await createBank('mysql', { server: nodes[0].url })
  const other = await createBank('postgres')
  const federation = await open(configOf([bank, other]))
  const source = openSource('mysql', bank.url)
  /** A local application on the second node. */
  const remote = await createDatabase('mysql', nodes[1].url)
  await remote.sql(`use ${new URL(bank.url).pathname.slice(1)}; set wsrep_sync_wait = 7`)

  test('says what it cannot promise', async () => {
    expect(await source.capabilities()).toMatchObject({
      prepare: false,
      fencing: false,
      serializable: false,
      advice: expect.arrayContaining(
        ['refuses XA', 'one Galera node', 'one gateway'].map((text) => expect.stringContaining(text)),
      ),
    })
  })

  test('takes writes alone, and together with another source', async () => {
    await expectTransfers(federation, [bank], 2)
    await expectTransfers(federation, [bank, other], 4)
  })

  test('shows at once what another node has committed', async () => {
    const id = await newAccount([bank])
    await remote.sql('create table ballast (id int primary key)')
    for (let balance = 1; balance <= 5; balance++) {
      // A large transaction takes the other node a while to apply.
      await remote.sql(`begin; insert into ballast select ${balance} * 10000 + seq from seq_1_to_5000;
        update account set balance = ${balance} where id = ${id}; commit`)
      expect(await balanceOf(federation, bank, id)).toBe(balance)
    }
  })

  test('fails a commit with CONFLICT when another node has written the row first', async () => {
    const accounts = await createAccounts({ ...bank, source })
    const branch = await begin(source)
    await branch.write(accounts.add({ id: 1 }, { balance: 1 }))
    await remote.sql(`update ${accounts.name} set balance = 7 where id = 1`)
    await expect(branch.commit()).rejects.toMatchObject({ code: 'CONFLICT' })
    await eventually(accounts.balances).toEqual([7, 100])
  })

  test('loses no increment from either node', async () => {
    const id = await newAccount([bank])
    const counted = (attempt) =>
      attempt.then(
        () => 1,
        (error) => (['CONFLICT', 'ER_LOCK_DEADLOCK'].includes(error.code) ? 0 : Promise.reject(error)),
      )
    const local = () => remote.sql(`update account set balance = balance + 1 where id = ${id}`)
    const counts = await times(2, async (side) => {
      let count = 0
      while (count < 20) count += await counted(side ? local() : deposit(federation, bank, id))
      return count
    })
    expect(await balanceOf(federation, bank, id)).toBe(100 + counts[0] + counts[1])
  })

  test('takes a session on another node for ended only after its idle timeout', async () => {
    const serverAt = (url) => {
      const options = { name: 'shop', url, folder: '.', readOnly: false }
      const server = new DatabaseServer(mysqlDriver(options), options)
      atEnd(() => server.close())
      return server
    }
    const [here, there] = nodes.map(({ url }) => serverAt(url))
    const connection = await here.work.acquire()
    await connection.send(here.driver.script(connection, { lockWaitMs: 1000, idleMs: 1000 }).begin())
    const droppedMs = performance.now()
    await connection.destroy()
    await there.terminate(connection)
    expect(performance.now() - droppedMs).toBeGreaterThan(1000)
  })

  test('is unavailable while its node is out of the cluster', async () => {
    const id = await newAccount([bank, other])
    const isolate = (flag) => bank.sql(`set global wsrep_provider_options = 'gmcast.isolate=${flag}'`)
    const status = async () => (await bank.sql("show status like 'wsrep_ready'"))[0].Value
    await isolate(1)
    await eventually(status).toBe('OFF')
    const outcome = outcomeOf(await transfer(federation, routeOf([bank, other]), id))
    await isolate(0)
    await eventually(status).toBe('ON')
    expect([outcome, await audit([bank, other], id)]).toEqual(['SOURCE_UNAVAILABLE', 'absent'])
  })
})
