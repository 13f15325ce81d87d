/** Work that a server refuses to prepare, although it prepares other work. */
import { describe, expect, it } from 'vitest'
import { has } from '../support/databases.ts'
import { canStart, startServer } from '../support/servers.ts'
import {
  audit,
  configOf,
  createBank,
  eventually,
  hasKinds,
  leftovers,
  newAccount,
  openWatched,
  routeOf,
} from './support/banks.ts'
import { ententeJson } from './support/operator.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

/** The statement is in a second function, where no description of the table sees it. */
const triggerThatRuns = (statement) => `
  create function effect() returns void language plpgsql as $$ begin ${statement}; end $$;
  create function hook() returns trigger language plpgsql as $$ begin perform effect(); return new; end $$;
  create trigger hook before update on account for each row execute function hook()`

/** Answers the protocol by which a transfer committed, and how often it had to run again. */
async function send(federation, banks) {
  const { coordinator, transactions } = federation.internals.engine
  const [before, restarts] = [{ ...coordinator.counters.commits }, transactions.restarts]
  const id = await newAccount(banks)
  expect([outcomeOf(await transfer(federation, routeOf(banks), id)), await audit(banks, id)]).toEqual([
    'committed',
    'whole',
  ])
  const [protocol] = Object.entries(coordinator.counters.commits).find(([name, count]) => count > before[name])
  return [protocol, transactions.restarts - restarts]
}

describe.runIf(hasKinds('postgres', 'mysql'))('a branch that cannot prepare', () => {
  it.each([
    ['NOTIFY', 'notify changed', 'mysql', 'last-resource'],
    ['NOTIFY', 'notify changed', 'sqlite', 'compensation'],
    [
      'a temporary table',
      'create temporary table if not exists scratch (n int) on commit drop',
      'mysql',
      'last-resource',
    ],
  ])(
    'after %s (%s), beside %s, runs again by %s, and the next does so at once',
    async (_, statement, kind, protocol) => {
      const banks = [await createBank(kind), await createBank('postgres')]
      await banks[1].sql(triggerThatRuns(statement))
      const federation = await openWatched(configOf(banks))
      expect(await send(federation, banks)).toEqual([protocol, 1])
      expect(await send(federation, banks)).toEqual([protocol, 0])
      await eventually(() => leftovers(banks)).toEqual([])
    },
  )

  it('leaves the other tables of its source with two-phase commit', async () => {
    const banks = [await createBank('mysql'), await createBank('postgres')]
    await banks[1].sql(`${triggerThatRuns('notify changed')}; create table plain (id integer primary key)`)
    const config = configOf(banks)
    config.entities.plain = { key: ['id'], fields: { id: 'int' }, from: { source: banks[1].name, table: 'plain' } }
    const federation = await openWatched(config)
    const id = await newAccount(banks)
    const credit = ({ name }) => `update_${name}_by_pk(pk_columns: {id: ${id}}, _inc: {balance: 1}) { id }`
    await federation.data(`mutation { insert_plain_one(object: {id: 1}) { id } ${banks.map(credit).join(' ')} }`)
    await federation.data(`mutation { insert_plain_one(object: {id: 2}) { id } ${credit(banks[0])} }`)
    expect(federation.coordinator.counters.commits).toMatchObject({ 'last-resource': 1, 'two-phase': 1 })
  })

  it('is refused whole if two sources would have to commit last, with the cause', async () => {
    const banks = [await createBank('postgres'), await createBank('postgres')]
    for (const bank of banks) await bank.sql(triggerThatRuns('notify changed'))
    const id = await newAccount(banks)
    const { errors } = await transfer(await openWatched(configOf(banks)), routeOf(banks), id)
    expect(errors).toMatchObject([
      { message: expect.stringContaining('trigger'), extensions: { code: 'NOT_UNDOABLE' } },
    ])
    expect(await audit(banks, id)).toBe('absent')
  })

  it('is foreseen for a foreign table, by check too, even if the table is only read', async () => {
    const banks = [await createBank('mysql'), await createBank('postgres')]
    const remote = await createBank('postgres')
    const { hostname, port, pathname, username, password } = new URL(remote.url)
    await banks[1].sql(`create extension postgres_fdw;
      create server remote foreign data wrapper postgres_fdw options (host '${hostname}', port '${port}', dbname '${pathname.slice(1)}');
      create user mapping for current_user server remote options (user '${username}', password '${password}');
      create foreign table far (id integer, balance integer) server remote options (table_name 'account')`)
    const config = configOf(banks)
    config.entities.far = { key: ['id'], fields: { id: 'int' }, from: { source: banks[1].name, table: 'far' } }
    const federation = await openWatched(config)
    const id = await newAccount([...banks, remote])
    await federation.transaction(async (tx) => {
      for (const { name } of banks) await tx.update(name, { where: { id: { _eq: id } }, _inc: { balance: 1 } })
      expect(await tx.get('far', { id })).toEqual({ id })
    })
    expect(federation.coordinator.counters.commits['last-resource']).toBe(1)
    expect(federation.steps).not.toContain(`before ${banks[1].name}.prepare`)
    const [, report] = (await ententeJson(config, 'check')).sources
    expect(report.advice).toContainEqual(expect.stringMatching(/uses far cannot prepare.*last resource/))
  })

  it.runIf(has('mysql8'))('at MySQL 8, whose XA refuses temporary tables, runs again without XA', async () => {
    const banks = [await createBank('mysql', { server: process.env.MYSQL8_URL }), await createBank('postgres')]
    await banks[0].sql(`create trigger hook before update on account for each row begin
      create temporary table if not exists scratch (n int); insert into scratch values (1); end`)
    expect(await send(await openWatched(configOf(banks)), banks)).toEqual(['last-resource', 1])
  })

  it.runIf(canStart('postgres'))('follows max_prepared_transactions through restarts of its server', async () => {
    const flags = []
    const server = await startServer('postgres', { flags })
    const banks = [await createBank('mysql'), await createBank('postgres', { server: server.url })]
    const federation = await openWatched(configOf(banks))
    const restartWith = async (count) => {
      await (await banks[1].session()).sql('checkpoint')
      await server.kill()
      flags.push('-c', `max_prepared_transactions=${count}`)
      await server.start()
      await banks[1].reconnect()
      await eventually(() => federation.find(banks[1].name, {}).then(Array.isArray, () => false)).toBe(true)
    }
    const protocol = async () => (await send(federation, banks))[0]
    expect(await protocol()).toBe('two-phase')
    await restartWith(0)
    expect(await protocol()).toBe('last-resource')
    const source = federation.internals.engine.sources.get(banks[1].name)
    await eventually(async () => (await source.capabilities()).prepare).toBe(false)
    expect(await send(federation, banks)).toEqual(['last-resource', 0])
    await restartWith(10)
    await expect.poll(protocol, { timeout: 20_000, interval: 500 }).toBe('two-phase')
  })
})
