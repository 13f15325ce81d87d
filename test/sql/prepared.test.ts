import { expect, test } from 'vitest'
import { param } from '../../src/values/filter.ts'
import { has } from '../support/databases.ts'
import { prepared, within } from './support.ts'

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
