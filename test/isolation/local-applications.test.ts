import { describe, expect, test } from 'vitest'
import { allEngines, has } from '../support/databases.ts'
import { byId, idAt, openItems } from './support/items.ts'
import { settings } from './support/settings.ts'
import { add, commit, localTransaction, read, stage, unseen, write } from './support/stage.ts'

describe.runIf(has(...allEngines))('beside a local application', () => {
  describe.concurrent.each(allEngines)('on %s', (engine) => {
    test('its update between a read and a write is not lost', async () => {
      const { items, federation } = await openItems([engine], { 0: 0 })
      const script = [
        ['global', read(0)],
        ['local', unseen(() => items.add(0, 10))],
        ['global', write(0, (was) => was + 1)],
      ]
      await stage(federation, script, { local: (body) => body() })
      expect(await items.values([0])).toEqual([11])
    })

    test('none of many concurrent increments is lost', async () => {
      const { items, federation } = await openItems([engine], { 0: 0 })
      const tenTimes = async (action) => {
        for (let turn = 0; turn < 10; turn++) await action()
      }
      const readThenWrite = async (tx) => {
        const { value } = await tx.get('item', { id: 0 })
        await tx.update('item', { where: byId(0), _set: { value: value + 1 } })
      }
      await Promise.all([
        tenTimes(() => items.add(0, 10_000)),
        tenTimes(() => federation.transaction(add(0, 100))),
        tenTimes(() => federation.transaction(readThenWrite)),
      ])
      expect(await items.values([0])).toEqual([101_010])
    })
  })

  describe('that could order two global transactions which share no row', () => {
    const [a, b, c, d] = [idAt(0), idAt(0, 1), idAt(1), idAt(1, 1)]
    const serializable = ['begin isolation level serializable']

    /** Answers whether the writer came before the reader at the first source, and after it at the second. */
    async function ordersDisagree(first, config) {
      const { items, federation } = await openItems([first, 'postgres'], { [a]: 0, [b]: 0, [c]: 0, [d]: 0 }, config)
      const { table, databases } = items
      const select = (id) => async (sql, seen) =>
        seen.push((await sql(`select value from ${table} where id = ${id}`))[0].value)
      const update = (id) => (sql) => sql(`update ${table} set value = 1 where id = ${id}`)
      const repeated = (run) => (body) =>
        run(body).catch((error) => (error.code === '40001' ? repeated(run)(body) : Promise.reject(error)))
      const begin = first === 'mysql' ? ['set transaction isolation level serializable', 'begin'] : serializable
      // A serializable read takes a lock in MySQL, and none in PostgreSQL.
      const mayWait = first === 'mysql' ? unseen : (step) => step
      const locals = {
        near: repeated(localTransaction(databases[0], begin)),
        far: repeated(localTransaction(databases[1], serializable)),
      }
      const script = [
        ['reader', read(d)],
        ['far', select(c)],
        ['writer', write(a, 1)],
        ['writer', write(c, 1)],
        ['near', mayWait(select(a))],
        ['near', mayWait(update(b))],
        ['reader', read(b)],
        ['reader', commit],
        ['far', update(d)],
      ]
      const { seen } = await stage(federation, script, locals)
      await federation.close()
      expect(await items.values([a, b, c, d])).toEqual([1, 1, 1, 1])
      const [sawD, sawB] = seen.reader
      const writerFirst = [seen.near[0] === 1 && sawB === 1, seen.far[0] === 1 && sawD === 1]
      const readerFirst = [seen.near[0] === 0 && sawB === 0, seen.far[0] === 0 && sawD === 0]
      return writerFirst.includes(true) && readerFirst.includes(true)
    }

    test.each(settings)('tickets keep one order under $scheduler with $deadlock', async (transactions) => {
      expect(await ordersDisagree('postgres', { source: { ordering: 'ticket' }, transactions })).toBe(false)
    })

    test('tickets keep one order between MySQL and PostgreSQL', async () => {
      expect(await ordersDisagree('mysql', { source: { ordering: 'ticket' } })).toBe(false)
    })

    test('without tickets, the sources disagree', async () => {
      expect(await ordersDisagree('postgres', {})).toBe(true)
    })

    test.each(['mongo', 'mongoStandalone'])('%s, which is never serializable, refuses tickets', async (engine) => {
      const use = async () => {
        const { federation } = await openItems([engine], { 0: 0 }, { source: { ordering: 'ticket' } })
        await federation.transaction(add(0, 1))
      }
      await expect(use()).rejects.toMatchObject({ code: 'BAD_CONFIG', message: expect.stringContaining('site0') })
    })
  })
})
