import { describe, expect, it } from 'vitest'
import { open } from '../support/federation.ts'
import {
  audit,
  configOf,
  createBank,
  createBanks,
  hasKinds,
  newAccount,
  openWatched,
  routeOf,
} from './support/banks.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

async function attempt(federation, banks, options?) {
  const id = await newAccount(banks)
  const response = await transfer(federation, routeOf(banks), id, options)
  return [outcomeOf(response), await audit(banks, id), response.errors?.[0].message]
}

const committed = ['committed', 'whole', undefined]
const notUndoable = (cause) => ['NOT_UNDOABLE', 'absent', expect.stringContaining(cause)]

describe('a table with a trigger', () => {
  async function triggered() {
    const bank = await createBank('sqlite')
    await bank.sql(`create table trail (id integer);
      create trigger keep after update on account begin insert into trail values (new.id); end`)
    return bank
  }

  it('commits last, wherever it was written', async () => {
    const banks = [await triggered(), await createBank('sqlite')]
    const federation = await openWatched(configOf(banks))
    expect(await attempt(federation, banks)).toEqual(committed)
    const commits = federation.steps.filter((step) => /^before .*commit/.test(step))
    expect(commits).toEqual([`before ${banks[1].name}.commit`, `before ${banks[0].name}.commit`])
  })

  it('is refused at a second source that cannot prepare, before anything commits', async () => {
    const banks = [await triggered(), await triggered()]
    expect(await attempt(await open(configOf(banks)), banks)).toEqual(notUndoable('trigger'))
    expect(await banks[0].sql('select * from trail')).toEqual([])
  })

  it.runIf(hasKinds('myisam'))('is refused where there are no transactions', async () => {
    const bank = await createBank('myisam')
    await bank.sql('create trigger stamp before update on account for each row set new.note = uuid()')
    expect(await attempt(await open(configOf([bank])), [bank])).toEqual(notUndoable('no transactions'))
  })
})

describe('a source without bookkeeping', () => {
  const settings = { bookkeeping: false }

  it('is written only alone and without a key if it cannot prepare, and gets no table', async () => {
    const [bare, other] = [await createBank('sqlite', { settings }), await createBank('sqlite')]
    const federation = await open(configOf([bare, other]))
    expect(await attempt(federation, [bare])).toEqual(committed)
    expect(await attempt(federation, [bare], { idempotencyKey: 'k' })).toEqual(notUndoable('bookkeeping'))
    expect(await attempt(federation, [bare, other])).toEqual(notUndoable('bookkeeping'))
    expect(await attempt(federation, [other, bare])).toEqual(notUndoable('bookkeeping'))
    expect(await bare.sql("select name from sqlite_schema where name like 'entente%'")).toEqual([])
  })

  it.runIf(hasKinds('postgres'))('takes part in anything if it can prepare, and gets no table', async () => {
    const [bare, other] = [await createBank('postgres', { settings }), await createBank('sqlite')]
    const federation = await open(configOf([bare, other]))
    expect(await attempt(federation, [bare], { idempotencyKey: 'k' })).toEqual(committed)
    expect(await attempt(federation, [bare, other], { idempotencyKey: 'l' })).toEqual(committed)
    expect(await bare.sql("select 1 from pg_tables where tablename like 'entente%'")).toEqual([])
  })
})

describe.runIf(hasKinds('postgres', 'mysql', 'myisam', 'mongoStandalone'))('a transaction that fails', () => {
  it('to prepare because of a NOTIFY commits by another protocol', async () => {
    const banks = await createBanks(['mysql', 'postgres'])
    await banks[1].sql('create rule shout as on update to account do also notify accounts')
    const [outcome, state] = await attempt(await open(configOf(banks)), banks)
    expect([outcome, state]).toEqual(['committed', 'whole'])
  })

  it.each(['postgres', 'mysql', 'myisam', 'mongoStandalone'])(
    'keeps no part of a failed insert at %s, though its body swallows the error',
    async (kind) => {
      const bank = await createBank(kind)
      const id = await newAccount([bank])
      const federation = await open(configOf([bank]))
      const careless = federation.transaction(async (tx) => {
        await tx.update(bank.name, { where: { id: { _eq: id } }, _inc: { balance: 1 } })
        const rows = [9000, id].map((key) => ({ id: key, balance: 0 }))
        await tx.insert(bank.name, rows).catch(() => {})
      })
      const balance = await careless.then(
        () => 101,
        () => 100,
      )
      expect([await bank.row(id), await bank.row(9000)]).toEqual([{ balance, note: null }, undefined])
    },
  )
})

describe.runIf(hasKinds('postgres', 'mysql'))('tickets', () => {
  it('are taken at a source that was only read, too', async () => {
    const settings = { ordering: 'ticket' }
    const banks = [await createBank('postgres', { settings }), await createBank('mysql', { settings })]
    const id = await newAccount(banks)
    const federation = await open(configOf(banks))
    await federation.transaction(async (tx) => {
      const { balance } = await tx.get(banks[0].name, { id })
      await tx.update(banks[1].name, { where: { id: { _eq: id } }, _inc: { balance } })
    })
    for (const { sql } of banks) expect(Number((await sql('select ticket from entente_ticket'))[0].ticket)).toBe(1)
  })

  it.runIf(hasKinds('mongo'))('are refused by a source that has no serializable transactions', async () => {
    const bank = await createBank('mongo', { settings: { ordering: 'ticket' } })
    const use = async () => (await open(configOf([bank]))).transaction((tx) => tx.get(bank.name, { id: 1 }))
    await expect(use()).rejects.toMatchObject({ code: 'BAD_CONFIG', message: expect.stringContaining('ticket') })
  })
})

describe.runIf(hasKinds('postgresNoPrepare', 'mysql'))('with the smallest pools', () => {
  it('twenty mutations that filter through a relation all finish, each seeing its own write', async () => {
    const pools = { postgresNoPrepare: 2, mysql: 2, sqlite: 1 }
    const banks = await Promise.all(
      Object.entries(pools).map(([kind, pool]) => createBank(kind, { settings: { pool } })),
    )
    const route = routeOf(banks)
    const config = configOf(banks)
    for (const [index, name] of route.entries()) {
      config.entities[name].relations = { next: { one: route[(index + 1) % route.length], on: { id: 'id' } } }
    }
    const federation = await open(config)
    const ids = []
    for (let count = 0; count < 20; count++) ids.push(await newAccount(banks))
    const credit = (id, turn) => `credit${turn}: update_${route[(id + turn) % route.length]}(
      where: {id: {_eq: ${id}}, next: {balance: {_gt: 0}}}, _inc: {balance: 1}
    ) { returning { balance next { next { balance } } } }`
    const answers = await Promise.all(
      ids.map((id) => federation.data(`mutation { ${credit(id, 0)} ${credit(id, 1)} }`)),
    )
    const own = { returning: [{ balance: 101, next: { next: { balance: 101 } } }] }
    expect(answers.map(({ credit1 }) => credit1)).toEqual(ids.map(() => own))
  })
})
