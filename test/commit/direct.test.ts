import { setTimeout as sleep } from 'node:timers/promises'
import { afterEach, beforeAll, describe, expect, it, vi } from 'vitest'
import { readLog } from '../../src/commit/log/open.ts'
import { SqliteWriter } from '../../src/commit/log/sqlite/writer.ts'
import { TransactionRecord } from '../../src/commit/transaction-record.ts'
import { EntenteError } from '../../src/runtime/errors.ts'
import { configOf, createBank, hasKinds, newAccount, openWatched } from './support/banks.ts'

afterEach(() => vi.restoreAllMocks())

describe.runIf(hasKinds('mongoStandalone'))('without transactions, a later debit of the same amount is safe', () => {
  let bank = null
  let federation = null
  beforeAll(async () => {
    bank = await createBank('mongoStandalone')
    federation = await openWatched(configOf([bank]))
  })
  const debit = (tx, id) => tx.update(bank.name, { where: { id: { _eq: id } }, _inc: { balance: -10 } })

  it("from an undo's write that lands after its connection was lost", async () => {
    const id = await newAccount([bank])
    let landed = null
    federation.at(`before ${bank.name}.swap`, () => {
      const undo = () => bank.db.collection('account').updateOne({ _id: id, balance: 90 }, { $set: { balance: 100 } })
      landed = sleep(150).then(undo)
      throw new EntenteError('SOURCE_UNAVAILABLE', 'the connection was lost')
    })
    const failing = federation.transaction((tx) => debit(tx, id).then(() => Promise.reject(new Error('no'))))
    await expect(failing).rejects.toThrow('no')
    await federation.transaction((tx) => debit(tx, id))
    await landed
    expect(await bank.row(id)).toMatchObject({ balance: 90 })
  })

  it('from an intent that reached the disk though its sync failed', async () => {
    const id = await newAccount([bank])
    await federation.coordinator.recover()
    const { write } = SqliteWriter.prototype
    vi.spyOn(SqliteWriter.prototype, 'write').mockImplementationOnce(async function (commands) {
      await write.call(this, commands)
      throw new EntenteError('OUTCOME_UNKNOWN', 'the sync failed')
    })
    await expect(federation.transaction((tx) => debit(tx, id))).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' })
    const log = await readLog(federation.internals.engine.catalog)
    const afterACrash = (await log.unfinished()).map((logged) => TransactionRecord.from(logged).presumeAbort())
    await log.close()
    expect(afterACrash.flatMap(({ exposed }) => exposed)).toEqual([])
  })
})

describe.each(['mongoStandalone', 'myisam'].filter((kind) => hasKinds(kind)))(
  'a write to %s that is cut short',
  (kind) => {
    it('undoes nothing in the rows that it did not reach', async () => {
      const bank = await createBank(kind)
      const federation = await openWatched(configOf([bank]))
      const [first, second] = [await newAccount([bank]), await newAccount([bank])]
      await federation.coordinator.recover()
      const caller = new AbortController()
      const { write } = SqliteWriter.prototype
      const spy = vi.spyOn(SqliteWriter.prototype, 'write').mockImplementation(async function (commands) {
        await write.call(this, commands)
        if (!JSON.stringify(commands).includes('intent')) return
        spy.mockRestore()
        await bank.set(first, 'balance', 90)
        await bank.set(second, 'balance', 55)
        caller.abort()
      })
      const debits = `mutation { update_${bank.name}(where: {}, _inc: {balance: -10}) { affected_rows } }`
      const { errors } = await federation.graphql(debits, {}, { signal: caller.signal })
      expect(errors).toMatchObject([{ extensions: { code: 'TIMEOUT' } }])
      expect([await bank.row(first), await bank.row(second)]).toMatchObject([{ balance: 90 }, { balance: 55 }])
    })
  },
)
