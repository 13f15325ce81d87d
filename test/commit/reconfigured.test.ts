/** A coordinator dies in mid-commit, and its successor is set up so that it cannot see what was left. */
import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import { describe, expect, it } from 'vitest'
import { atEnd, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { canStart, startServer } from '../support/servers.ts'
import {
  audit,
  configOf,
  createBank,
  createBanks,
  eventually,
  hasKinds,
  leftovers,
  newAccount,
  routeOf,
} from './support/banks.ts'
import { entente, ententeJson, recordingLogger } from './support/operator.ts'
import { startVictim } from './support/processes.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

/** Kills a coordinator at this step of a transfer. */
async function killedAt(banks, haltAt) {
  const config = configOf(banks)
  const id = await newAccount(banks)
  const victim = await startVictim(config)
  await victim.ask({ id, route: routeOf(banks), haltAt })
  await victim.kill()
  return { banks, config, id }
}

/** Kills a coordinator that has decided to commit a transfer, before the first bank hears of it. */
async function interrupted(banks) {
  const left = await killedAt(banks, `before ${banks[0].name}.commit #1`)
  expect(await banks[0].prepared()).toHaveLength(1)
  return left
}

const changed = (config, { name }, settings) => ({
  ...config,
  sources: { ...config.sources, [name]: { ...config.sources[name], ...settings } },
})

function without(config, { name }) {
  const rest = ({ [name]: _, ...others }) => others
  return { ...config, sources: rest(config.sources), entities: rest(config.entities) }
}

const withUrl = (url, parts) => Object.assign(new URL(url), parts).href

async function newUser(bank) {
  const username = `user_${randomBytes(5).toString('hex')}`
  if (bank.engine === 'mysql') {
    await bank.sql(`create user ${username}; grant all on ${new URL(bank.url).pathname.slice(1)}.* to ${username}`)
    atEnd(() => bank.sql(`drop user ${username}`))
  } else {
    await bank.sql(`create role ${username} login; grant all on account to ${username}`)
    atEnd(() => bank.sql(`drop owned by ${username}; drop role ${username}`))
  }
  return withUrl(bank.url, { username })
}

/** Recovers twice over under this file, since the first round could delete what the second would need. */
async function expectWaiting(config, state, reason, meanwhile?) {
  const federation = await open(config)
  const { coordinator } = federation.internals.engine
  await coordinator.recover()
  const { transactions } = await coordinator.recover()
  expect(transactions).toMatchObject([{ state, reason: expect.stringMatching(reason) }])
  await meanwhile?.(federation, transactions[0])
  await federation.close()
}

async function expectFinished({ banks, config, id }) {
  const federation = await open(config)
  await eventually(async () => (await federation.internals.engine.coordinator.recover()).transactions).toEqual([])
  expect(await audit(banks, id)).toBe('whole')
  await eventually(() => leftovers(banks)).toEqual([])
}

describe.runIf(hasKinds('postgres', 'mysql'))('a prepared branch outlasts a coordinator that cannot finish it', () => {
  it.each([
    ['a marker', 'sqlite'],
    ['the log', 'mysql'],
  ])('where %s holds the decision', async (_, kind) => {
    const left = await interrupted([await createBank('postgres'), await createBank(kind)])
    const [bank] = left.banks
    const { config } = left
    await expectWaiting(without(config, bank), 'committing', /is not in the federation file/)
    await expectWaiting(changed(config, bank, { readOnly: true }), 'committing', /has readOnly: true/)
    const elsewhere = changed(config, bank, { url: (await createBank('postgres')).url })
    await expectWaiting(elsewhere, 'committing', /is not the database .* id was \d+\/\d+\/\d+, and is \d+\/\d+\/\d+/)

    const stranger = changed(config, bank, { url: await newUser(bank) })
    await expectWaiting(stranger, 'committing', /only the user who prepared/, async (federation, { id }) => {
      expect(outcomeOf(await federation.graphql(`{ ${bank.name} { id } }`))).toBe('SOURCE_UNAVAILABLE')
      await expect(federation.internals.engine.coordinator.resolve(id, 'keep')).rejects.toThrow('still holds')
    })
    expect(await entente(stranger, 'txn', 'list')).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/committing.*only the user who prepared/),
    })
    await expectFinished(left)
  })

  it.runIf(has('mysql8'))('on MySQL 8, at another server and without XA_RECOVER_ADMIN', async () => {
    const bank = await createBank('mysql', { server: process.env.MYSQL8_URL })
    const left = await interrupted([bank, await createBank('sqlite')])
    if (process.env.MYSQL_URL !== process.env.MYSQL8_URL) {
      const elsewhere = changed(left.config, bank, { url: (await createBank('mysql')).url })
      await expectWaiting(elsewhere, 'committing', /is not the database/)
    }
    // This user may commit the branch, but could not tell one that is finished from one that another session holds.
    const [branch] = await bank.prepared()
    await bank.sql(`xa commit '${branch}'`)
    const stranger = changed(left.config, bank, { url: await newUser(bank) })
    await expectWaiting(stranger, 'committing', /lacks XA_RECOVER_ADMIN/)
    await expectFinished(left)
  })

  it.runIf(has('mysql8'))('and a user who cannot list branches is served, and told so', async () => {
    const bank = await createBank('mysql', { server: process.env.MYSQL8_URL })
    const config = changed(configOf([bank]), bank, { url: await newUser(bank) })
    const federation = await open(config)
    expect(outcomeOf(await transfer(federation, [bank.name], await newAccount([bank])))).toBe('committed')
    expect(await federation.internals.engine.coordinator.list()).toEqual({
      transactions: [],
      unreachable: [],
      hidden: [expect.stringContaining('XA_RECOVER_ADMIN')],
    })
  })

  it('and is given up only on an operator’s word', async () => {
    const { banks, config } = await interrupted([await createBank('postgres'), await createBank('sqlite')])
    const elsewhere = changed(config, banks[0], { url: (await createBank('postgres')).url })
    await expectWaiting(elsewhere, 'committing', /is not the database/, async (federation, { id, choices }) => {
      expect(choices).toEqual(['keep'])
      await federation.internals.engine.coordinator.resolve(id, 'keep')
      expect(await federation.find(banks[0].name, {})).toEqual([])
      await eventually(() => leftovers([banks[1]])).toEqual([])
    })
    expect((await ententeJson(elsewhere, 'recover')).transactions).toEqual([])
  })

  it('and so does a commit marker from a release that did not list its branches', async () => {
    const left = await interrupted([await createBank('postgres'), await createBank('sqlite')])
    const [bank, decider] = left.banks
    await decider.sql('update entente_markers set note = null')
    const federation = await open(without(left.config, bank))
    await federation.internals.engine.coordinator.recover()
    await federation.close()
    await (await open(left.config)).internals.engine.coordinator.recover()
    expect(await audit(left.banks, left.id)).toBe('whole')
  })
})

describe.runIf(hasKinds('postgres'))('a commit is not taken for an abort where its marker cannot be seen', () => {
  const deciders = ['postgresNoPrepare', 'mysqlCompensated', 'sqlite', 'mongo'].filter((kind) => hasKinds(kind))

  it.each(deciders)('at %s', async (kind) => {
    const left = await interrupted([await createBank('postgres'), await createBank(kind)])
    const { config } = left
    const [, decider] = left.banks
    // This write gives the other database a marker table of its own.
    const writeTo = async (federation) =>
      expect(outcomeOf(await transfer(federation, [decider.name], 9))).toBe('committed')
    const elsewhere = changed(config, decider, { url: (await createBank(kind)).url })
    await expectWaiting(elsewhere, 'in-doubt', /the transaction used/, writeTo)
    await expectWaiting(elsewhere, 'in-doubt', /the transaction used/)
    if (kind === 'postgresNoPrepare') {
      await expectWaiting(without(config, decider), 'in-doubt', /is not in the federation file/)
      const url = await newUser(decider)
      await expectWaiting(changed(config, decider, { url }), 'in-doubt', /does not let this user read entente_markers/)
      const { username } = new URL(url)
      await decider.sql(`create schema ${username} authorization ${username};
        create table ${username}.entente_markers (like entente_markers including all);
        alter table ${username}.entente_markers owner to ${username}`)
      await expectWaiting(changed(config, decider, { url }), 'in-doubt', /it is hidden, restored or replaced/)
    }
    await expectFinished(left)
  })
})

describe.runIf(hasKinds('postgresNoPrepare'))('a source that is dumped and loaded into another database', () => {
  it.each([
    ['is undone there', ['postgresNoPrepare', 'sqlite']],
    ['says there that it did not commit', ['sqlite', 'postgresNoPrepare']],
  ])('%s', async (_, kinds) => {
    const banks = await createBanks(kinds)
    const { config, id } = await killedAt(banks, `before ${banks[1].name}.commit #1`)
    expect(await audit(banks, id)).toBe('in half: whole, absent')
    const former = banks.find(({ kind }) => kind === 'postgresNoPrepare')
    const loaded = { ...(await createBank(former.kind)), name: former.name }
    await loaded.sql('create table entente_markers (marker text primary key, outcome text not null, note text)')
    for (const table of ['account', 'entente_markers']) {
      const rows = JSON.stringify(await former.sql(`select * from ${table}`))
      await loaded.sql(`insert into ${table} select * from json_populate_recordset(null::${table}, $$${rows}$$)`)
    }
    const { coordinator } = (await open(changed(config, former, { url: loaded.url }))).internals.engine
    await eventually(async () => (await coordinator.recover()).transactions).toEqual([])
    const current = banks.map((bank) => (bank === former ? loaded : bank))
    expect(await audit(current, id)).toBe('absent')
  })
})

describe.runIf(canStart('postgres'))('a standby without readOnly', () => {
  it('is reported and read, refuses writes, and finishes the commit once it is promoted', async () => {
    const server = await startServer('postgres')
    const [bank, other] = [await createBank('postgres', { server: server.url }), await createBank('sqlite')]
    await bank.sql('create table rate (id integer primary key, n integer); insert into rate values (1, 1)')
    const [{ data_directory: folder }] = await bank.sql('show data_directory')
    const left = await interrupted([bank, other])
    const rate = { key: ['id'], fields: { id: 'int', n: 'int' }, from: { source: bank.name, table: 'rate' } }
    const config = { ...left.config, entities: { ...left.config.entities, rate } }
    await server.kill()
    writeFileSync(join(folder, 'standby.signal'), '')
    await server.start()
    await bank.reconnect()

    const logger = recordingLogger()
    const federation = await open(config, { logger })
    const { coordinator } = federation.internals.engine
    await coordinator.recover()
    expect(logger.lines.filter((line) => line.includes('It is a standby'))).toHaveLength(1)
    const [report] = (await ententeJson(config, 'check')).sources
    expect(report).toMatchObject({ commit: 'read-only', advice: [expect.stringContaining('standby')] })
    expect((await entente(config, 'txn', 'list')).stdout).toMatch(/committing.*it is a standby/)
    expect(await federation.transaction((tx) => tx.get('rate', { id: 1 }))).toEqual({ id: 1, n: 1 })
    const raise = async () =>
      outcomeOf(await federation.graphql('mutation { update_rate(where: {}, _inc: {n: 1}) { affected_rows } }'))
    expect(await raise()).toBe('READ_ONLY')

    await (await bank.session()).sql('select pg_promote()')
    await eventually(() => audit(left.banks, left.id)).toBe('whole')
    await eventually(raise).toBe('committed')
    await eventually(() => leftovers(left.banks)).toEqual([])
  })
})

describe.runIf(canStart('postgres'))('a standby that was promoted without a prepared branch', () => {
  it('does not make recovery forget the decision', async () => {
    const primary = await startServer('postgres')
    const banks = [await createBank('postgres', { server: primary.url }), await createBank('sqlite')]
    const standby = await startServer('postgres', { primary: primary.url })
    await standby.kill()
    const left = await interrupted(banks)
    await primary.kill()
    await standby.start()
    const url = withUrl(banks[0].url, { host: new URL(standby.url).host })
    const promoted = changed(left.config, banks[0], { url })
    await expectWaiting(promoted, 'committing', /it is a standby/)
    const admin = new pg.Client(url)
    await admin.connect()
    await admin.query('select pg_promote()').finally(() => admin.end())

    await expectWaiting(promoted, 'committing', /is not the database that the transaction used/)
    await primary.start()
    await banks[0].reconnect()
    await expectFinished(left)
  })
})
