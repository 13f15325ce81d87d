import { expect, test } from 'vitest'
import { param } from '../../src/values/operand.ts'
import { has } from '../support/databases.ts'
import { canStart, startServer } from '../support/servers.ts'
import { prepared, within } from './support.ts'

test.runIf(canStart('mysql'))(
  'lists of 300 lengths fit a MySQL that allows 100 prepared statements',
  async () => {
    const server = await startServer('mysql', { flags: ['--max-prepared-stmt-count=100'] })
    const database = await prepared(
      'mysql',
      'create table t (id integer primary key); insert into t values (0)',
      server.url,
    )
    const { table, column } = await database.table('t')
    const id = column('id')
    const statement = database.compiled({ from: table, where: { ...within(id, []), operand: param(0) }, output: [id] })
    const lists = Array.from({ length: 300 }, (_, index) => Array.from({ length: 2 * index + 1 }, (_, key) => key))
    const answers = await Promise.all(lists.map((list) => database.source.read(statement, [list])))
    expect(answers).toEqual(lists.map(() => [[0]]))
    await expect(database.sql("prepare mine from 'select 1'")).resolves.toBeDefined()
  },
  60_000,
)

test.runIf(has('postgres'))('PostgreSQL keeps a plan for a short list, and plans anew for a long one', async () => {
  const database = await prepared(
    'postgres',
    `create view kept as select 1 as id, count(*)::int as statements from pg_prepared_statements where statement like '%"kept"%'`,
  )
  const { table, column } = await database.table('kept')
  const where = { ...within(column('id'), []), operand: param(0) }
  const statement = database.compiled({ from: table, where, output: [column('statements')] })
  const keptFor = (length) => database.source.read(statement, [Array.from({ length }, (_, key) => key)])
  expect(await keptFor(1000)).toEqual([[0]])
  expect(await keptFor(100)).toEqual([[1]])
})
