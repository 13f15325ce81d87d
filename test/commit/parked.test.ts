import { describe, expect, it } from 'vitest'
import { createBank, hasKinds, newAccount } from './support/banks.ts'
import { doomedAt } from './support/doomed.ts'
import { entente } from './support/operator.ts'

async function stage(kind) {
  const bank = await createBank(kind)
  const columns = { id: bank.db ? '_id' : 'id', balance: 'balance' }
  const doomed = await doomedAt(bank, { account: { fields: { id: 'int', balance: 'int' }, columns } })
  const row = await newAccount([bank])
  const debit = `update_account_by_pk(pk_columns: {id: ${row}}, _inc: {balance: -30}) { id }`
  const parked = async () => (await doomed.coordinator.list()).transactions[0]
  return { ...doomed, bank, row, debit, parked, balance: async () => (await bank.row(row))?.balance }
}

const kinds = ['postgresNoPrepare', 'mysql', 'myisam', 'sqlite', 'mongo', 'mongoStandalone']

describe('a parked row that its owner writes again', () => {
  it.each(kinds.filter((kind) => hasKinds(kind)))('is shown as it is, and restored only so, at %s', async (kind) => {
    const { bank, row, debit, undo, coordinator, parked, balance } = await stage(kind)
    expect(await undo(debit, () => bank.set(row, 'balance', 77))).toBe('UNDO_CONFLICT')
    const { id } = await parked()
    const first = await coordinator.show(id)
    await bank.set(row, 'balance', 5077)
    for (const version of [undefined, first.version]) {
      await expect(coordinator.resolve(id, 'restore', version)).rejects.toMatchObject({ code: 'UNDO_CONFLICT' })
    }
    expect(await balance()).toBe(5077)
    const { conflicts, version } = await coordinator.show(id)
    expect(conflicts).toMatchObject([{ found: { balance: expect.stringContaining('5077') } }])
    await coordinator.resolve(id, 'restore', version)
    expect([await balance(), await parked()]).toEqual([100, undefined])
  })

  it('is restored by the command that txn show prints', async () => {
    const { bank, row, debit, undo, federation, config, parked, balance } = await stage('sqlite')
    await undo(debit, () => bank.set(row, 'balance', 77))
    const { id } = await parked()
    await federation.close()
    await bank.set(row, 'balance', 5077)
    expect(await entente(config, 'txn', 'resolve', id, 'restore')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`txn show ${id}`),
    })
    const { stdout } = await entente(config, 'txn', 'show', id)
    expect(stdout).toMatch(/balance +\S*100 +\S*70 +\S*5077/)
    const [, command] = /entente (txn resolve .* restore.*)/.exec(stdout)
    expect([(await entente(config, ...command.split(' '))).code, await balance()]).toEqual([0, 100])
  })
})

describe('a table that gets a trigger between a commit and its undo', () => {
  it('has its rows parked, and nobody is blamed', async () => {
    const { bank, debit, undo, coordinator, parked, balance } = await stage('sqlite')
    const addTrigger = () =>
      bank.sql(
        `create table trail (n int); create trigger hook after update on account begin insert into trail values (1); end`,
      )
    expect(await undo(debit, addTrigger)).toBe('UNDO_CONFLICT')
    const { id, reason } = await parked()
    expect(reason).toMatch(/account has changed so that an undo would not be exact/)
    await expect(coordinator.resolve(id, 'restore')).rejects.toMatchObject({ code: 'NOT_UNDOABLE' })
    expect([await balance(), await bank.sql('select * from trail')]).toEqual([70, []])
    await bank.sql('drop trigger hook')
    await coordinator.resolve(id, 'restore')
    expect(await balance()).toBe(100)
  })
})
