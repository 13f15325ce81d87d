import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, expect, test } from 'vitest'
import { createBank, newAccount } from '../commit/support/banks.ts'
import { doomedAt } from '../commit/support/doomed.ts'
import { run, start } from '../support/command.ts'
import { scratchFolder } from '../support/databases.ts'

const folder = scratchFolder()
const txn = (...args) => run(folder, ['txn', ...args])
let bank
/** Each took 10 from an account of 100, and a local application set that to 55 before the undo. */
const parked = []

beforeAll(async () => {
  bank = await createBank('sqlite')
  const { undo, coordinator, federation, config } = await doomedAt(bank, {
    account: { fields: { id: 'int', balance: 'int' } },
  })
  while (parked.length < 2) {
    const account = await newAccount([bank])
    const debit = `update_account_by_pk(pk_columns: {id: ${account}}, _inc: {balance: -10}) { id }`
    await undo(debit, () => bank.set(account, 'balance', 55))
    const { transactions } = await coordinator.list()
    parked.push({ account, id: transactions.find(({ id }) => id !== parked[0]?.id).id })
  }
  await federation.close()
  writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(config))
})

test('show prints the versions of a parked row and the choices, and so does resolve without a choice', async () => {
  const { id } = parked[0]
  const [shown, json, undecided] = await Promise.all([txn('show', id), txn('show', id, '--json'), txn('resolve', id)])
  expect(shown).toMatchObject({ code: 0, stdout: expect.stringContaining(`${id} is parked.`) })
  expect(shown.stdout).toMatch(/before \(restore\) +written +found \(keep\)\n.*^balance +\S*100 +\S*90 +\S*55$/ms)
  expect(shown.stdout).toContain(`entente txn resolve ${id} keep\nentente txn resolve ${id} restore --if-unchanged `)
  expect(JSON.parse(json.stdout)).toMatchObject({ id, state: 'parked', choices: ['keep', 'restore'] })
  expect(undecided).toMatchObject({ code: 2, stderr: expect.stringContaining(shown.stdout) })
})

test('resolve restores a row when no server runs', async () => {
  const { id, account } = parked[0]
  expect(await txn('resolve', id, 'restore')).toMatchObject({ code: 0, stdout: `Resolved ${id}: restore.\n` })
  expect(await bank.row(account)).toMatchObject({ balance: 100 })
})

test('beside a server, resolve refuses a choice that is not offered, and keeps a row', async () => {
  const { id, account } = parked[1]
  await start(folder, ['serve'])
  const [refused, listed] = await Promise.all([txn('resolve', id, 'commit'), txn('list', '--json')])
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/^BAD_INPUT: .*choose keep or restore/) })
  expect([listed.code, JSON.parse(listed.stdout).transactions]).toMatchObject([1, [{ id }]])
  expect(JSON.parse((await txn('resolve', id, 'keep', '--json')).stdout)).toEqual({ id, resolved: 'keep' })
  expect(await bank.row(account)).toMatchObject({ balance: 55 })
  expect(await txn('show', id)).toMatchObject({ code: 1, stderr: expect.stringContaining('no unfinished transaction') })
})
