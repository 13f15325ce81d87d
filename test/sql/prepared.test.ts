import { expect, test } from 'vitest'
import { param } from '../../src/values/operand.ts'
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
