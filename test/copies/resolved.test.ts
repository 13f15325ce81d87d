/** An operator ends a transaction without hearing from a source that holds a copy. */
import { describe, expect, test } from 'vitest'
import { entente, ententeJson } from '../commit/support/operator.ts'
import { startVictim } from '../commit/support/processes.ts'
import { createDatabase, has } from '../support/databases.ts'
import { withLog } from '../support/federation.ts'
import { createTable, storedIn } from '../support/tables.ts'
import { createSites, enter, soon } from './support.ts'

const rowsWith = (n) => [`1|${n}|null`, '2|100|null', '3|100|null']
const text = 'mutation { update_t_by_pk(pk_columns: {id: 1}, _inc: {n: -1}) { id } }'

async function killAt(config, haltAt) {
  const victim = await startVictim(config)
  expect(await victim.ask({ id: 1, text, haltAt })).toMatchObject({ halted: true })
  await victim.kill()
}

async function resolve(config, state, choice) {
  const { transactions } = await ententeJson(config, 'recover')
  expect(transactions).toMatchObject([{ state }])
  expect(await entente(config, 'txn', 'resolve', transactions[0].id, choice)).toMatchObject({ code: 0 })
}

describe.runIf(has('postgres', 'postgresNoPrepare'))('a copy at a decider that an operator has overruled', async () => {
  const { proxies, heal, prepare } = await createSites({ a: 'postgresNoPrepare', b: 'postgres', c: 'postgres' })

  test.each([
    ['commit', 'before a.commit #1', 99],
    ['rollback', 'after a.commit #1', 100],
  ])('serves no read until it has followed the %s', async (choice, haltAt, n) => {
    const prepared = await prepare({ write: 'majority' })
    const config = withLog(prepared.config)
    await killAt(config, haltAt)
    proxies.a.cut()
    await resolve(config, 'in-doubt', choice)
    heal()
    const entity = await enter(config)
    expect((await entity.all('t', 'n'))[0]).toEqual({ n })
    await entity.settled()
    await prepared.allHold(rowsWith(n))
    await entity.federation.close()
  })
})

describe.runIf(has('postgres'))('a copy whose prepared branch an operator has given up', async () => {
  const { databases, prepare } = await createSites({ a: 'postgres', b: 'sqlite', c: 'postgres' })

  test('serves no read until it has the write', async () => {
    const prepared = await prepare({ write: 'all' })
    const config = withLog(prepared.config)
    const first = await enter(config)
    await first.federation.data(text)
    await soon(async () => expect(await databases.a.sql('select * from entente_markers')).toHaveLength(1))
    await first.federation.close()
    await killAt(config, 'before a.commit #1')

    // A dump has the tables and the position, but not the prepared branch.
    const loaded = await createDatabase('postgres')
    await createTable(loaded, prepared.table, { id: 'int primary key', n: 'int', note: 'text' }, [])
    await loaded.sql('create table entente_markers (marker text primary key, outcome text not null, note text)')
    for (const table of [prepared.table, 'entente_markers']) {
      const rows = JSON.stringify(await databases.a.sql(`select * from ${table}`))
      await loaded.sql(`insert into ${table} select * from json_populate_recordset(null::${table}, $$${rows}$$)`)
    }
    const [{ gid }] = await databases.a.sql('select gid from pg_prepared_xacts where database = current_database()')
    await databases.a.sql(`rollback prepared '${gid}'`)

    const moved = { ...config, sources: { ...config.sources, a: { url: loaded.url } } }
    await resolve(moved, 'committing', 'keep')
    const entity = await enter(moved)
    expect(await entity.all('t', 'n')).toContainEqual({ n: 98 })
    await entity.settled()
    expect(await storedIn(loaded, prepared.table, 'id', 'n', 'note')).toEqual(rowsWith(98))
  })
})
