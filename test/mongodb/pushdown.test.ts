import { ObjectId } from 'mongodb'
import { beforeAll, describe, expect, test } from 'vitest'
import { among, equals, literal } from '../../src/values/filter.ts'
import { createDatabase, has } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { openSource, tableOf } from './support.ts'

const count = 10_000
const idOf = (at) => at.toString(16).padStart(24, '0')
const down = (by) => ({ by, descending: true, nullsFirst: true })

describe.runIf(has('mongoStandalone'))('the server does the work', () => {
  let [db, proxy, source, orders, people] = []

  beforeAll(async () => {
    const database = await createDatabase('mongoStandalone')
    db = database.db
    const numbers = Array.from({ length: count }, (_, at) => at)
    const order = (at) => ({
      _id: at,
      person: at % 10,
      total: at * 3,
      code: String(at).padStart(8, '0'),
      ref: new ObjectId(idOf(at)),
    })
    await db.collection('orders').insertMany(numbers.map(order))
    await db.collection('orders').createIndexes(['total', 'code', 'ref'].map((name) => ({ key: { [name]: 1 } })))
    await db.createCollection('people', { collation: { locale: 'en', strength: 2 } })
    await db.collection('people').insertMany(numbers.map((at) => ({ _id: at, name: `Name ${at}` })))
    await db.collection('people').createIndex({ name: 1 })
    await db.collection('teams').insertMany(numbers.map((at) => ({ _id: at, name: `Team ${at}` })))
    proxy = await startProxy(database.url)
    source = openSource(proxy.url)
    orders = await tableOf(source, 'orders', { _id: 'int', person: 'int', total: 'int', code: 'int', ref: 'string' })
    people = await tableOf(source, 'people', { name: 'string' })
    await db.command({ profile: 2 })
  })

  /** The rows, with the bytes that came back and what the server's profiler counted. */
  async function measure(table, select) {
    const profile = () => db.collection('system.profile').find({ appName: 'entente' }).toArray()
    const [earlier, received] = [(await profile()).length, proxy.received]
    const rows = await source.read(table.select(select), [])
    const commands = (await profile()).slice(earlier)
    const examined = commands.reduce((sum, { docsExamined }) => sum + docsExamined, 0)
    return { rows, bytes: proxy.received - received, commands: commands.length, examined }
  }

  test('lookups by key, by a number kept as text and by ObjectId use their indexes', async () => {
    const { _id, code, ref, total } = orders.columns
    for (const where of [equals(_id, 77), equals(code, 77), among(ref, [idOf(77)])]) {
      expect(await measure(orders, { where, output: [_id, total] })).toMatchObject({ rows: [[77, 231]], examined: 1 })
    }
  })

  test('a lookup in a collection that ignores case uses the index, and is exact', async () => {
    const find = (name) => measure(people, { where: equals(people.columns.name, name) })
    expect(await find('Name 7')).toMatchObject({ rows: [['Name 7']], examined: 1 })
    expect(await find('NAME 7')).toMatchObject({ rows: [], examined: 1 })
  })

  test('a pattern with a prefix uses the index', async () => {
    const { _id, code } = orders.columns
    const ref = { ...code, type: 'string' }
    const where = { kind: 'match', ref, syntax: 'like', negated: false, operand: literal('0000007%7') }
    const { rows, examined } = await measure(orders, { where, output: [_id] })
    expect(rows).toEqual([[77]])
    expect(examined).toBeLessThanOrEqual(10)
  })

  test('a top ten by an indexed field reads a few documents', async () => {
    const { _id, total } = orders.columns
    const { rows, examined, bytes } = await measure(orders, {
      output: [_id],
      order: [down(total), down(_id)],
      limit: literal(10),
    })
    expect(rows.flat()).toEqual(Array.from({ length: 10 }, (_, at) => count - 1 - at))
    expect(examined).toBeLessThan(50)
    expect(bytes).toBeLessThan(2000)
  })

  test('sums, groups and the first rows of each parent come back alone', async () => {
    const { _id, person, total } = orders.columns
    const selects = [
      [{ groupBy: [], output: [{ fn: 'sum', column: total }] }, [String((3 * count * (count - 1)) / 2)]],
      [{ groupBy: [person], output: [person, { fn: 'count' }] }, [4, '1000']],
      [{ per: [person], order: [down(_id)], limit: literal(1), output: [person, _id] }, [4, 9994]],
    ]
    for (const [select, row] of selects) {
      const { rows, bytes, commands } = await measure(orders, select)
      expect(rows).toContainEqual(row)
      expect(commands).toBe(1)
      expect(bytes).toBeLessThan(1000)
    }
  })

  test('a join from a few rows is one command, and a join from all is left to the planner', async () => {
    const teams = await tableOf(source, 'teams', { _id: 'int', name: 'string' })
    const { _id, person } = orders.columns
    const joins = [
      { kind: 'left', table: teams.table, on: [[person, teams.columns._id]], where: { kind: 'and', filters: [] } },
    ]
    const select = { joins, output: [_id, teams.columns.name] }
    const { rows, commands, examined } = await measure(orders, { ...select, where: equals(_id, 13) })
    expect({ rows, commands }).toEqual({ rows: [[13, 'Team 3']], commands: 1 })
    expect(examined).toBeLessThan(5)
    expect(orders.select(select)).toBeUndefined()
  })
})
