import assert from 'node:assert/strict'
import { always, equals } from '../values/index.ts'
import { assertSelect } from './reference.ts'
import { type Checks, rejectsWith } from './trial.ts'

export const describingChecks: Checks = {
  async 'a source answers a ping, and claims nothing that needs transactions unless it has them'({ source }) {
    await source.ping()
    const { engine, transactions, prepare, serializable } = await source.capabilities()
    assert.notEqual(engine, '')
    assert(transactions || !(prepare || serializable))
  },

  async 'a table is listed and described, and the entente_ tables are not'(trial) {
    const table = await trial.table({ n: 'int', label: 'string' }, [[1, 2, 'a']])
    await trial.source.recovery.install()
    const names = (await trial.source.tables()).map((name) => name.table)
    assert(names.includes(table.info.name.table))
    assert(!names.some((name) => name.startsWith('entente_')))
    assert.deepEqual(table.info.primaryKey, [table.key.name])
    assert.deepEqual(
      table.info.columns.map(({ name, type, nullable }) => [name, type === 'bigint' ? 'int' : type, nullable]),
      table.columns.map((column) => [column.name, column.type, column !== table.key]),
    )
    assert(!table.info.view && table.info.capturable)
  },

  async 'a table that does not exist is BAD_CONFIG, with its name and that of the source'({ source }) {
    const answer = source.describe({ table: 'no_such_table' })
    await rejectsWith(answer, 'BAD_CONFIG')
    await assert.rejects(answer, /tested.*no_such_table|no_such_table.*tested/s)
  },

  async 'statistics give the size of a table within a factor of ten'(trial) {
    const table = await trial.table(
      { n: 'int' },
      Array.from({ length: 2000 }, (_, index) => [index + 1, index % 7]),
    )
    const { rows } = await trial.source.statistics(table.info)
    assert(rows >= 200 && rows <= 20_000, `2000 rows are estimated at ${rows}`)
  },

  async 'names with quotes, blanks and marks stay names'(trial) {
    const names = ['select', 'a "b" `c`', "it's ?", 'x as y', ':p $1', 'año', 'constructor']
    const types = Object.fromEntries(names.map((name) => [name, 'int' as const]))
    const table = await trial.table(types, [[1, ...names.map((_, index) => index)]], 'an "odd" `name` ?')
    for (const [index, name] of names.entries()) {
      const where = equals(table.column(name), index)
      await assertSelect(trial.source, [table], { from: table.ref, where, output: table.columns })
    }
    for (const name of names) await trial.write(table.update([1], name, 'add', 10))
    assert.deepEqual(await trial.rows(table), [[1, ...names.map((_, index) => index + 10)]])
  },

  async 'a closed source is SOURCE_UNAVAILABLE'(trial) {
    const table = await trial.counters()
    const statement = trial.source.compile({ from: table.ref, where: always, output: [] })
    assert(statement)
    await trial.source.close()
    await rejectsWith(trial.source.read(statement, []), 'SOURCE_UNAVAILABLE')
  },
}
