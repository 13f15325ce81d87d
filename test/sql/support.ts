import { mysql } from '../../adapters/mysql/index.ts'
import { postgres } from '../../adapters/postgres/index.ts'
import { sqlite } from '../../adapters/sqlite/index.ts'
import { always, literal } from '../../src/values/filter.ts'
import { BadValue } from '../../src/values/types.ts'
import { atEnd, createDatabase } from '../support/databases.ts'

const adapters = { postgres, mysql, sqlite }

export const sqlEngines = Object.keys(adapters)

/** A new database that has run `setup`, and its source. */
export async function prepared(engine, setup, server) {
  const database = await createDatabase(engine, server)
  await database.sql(`${setup}; select 1`)
  const source = adapters[engine].open({ name: engine, url: database.url, folder: '.', readOnly: false })
  atEnd(() => source.close())

  const compiled = (select) => source.compile({ where: always, ...select })
  return {
    ...database,
    source,
    compiled,
    read: (select, params = []) => source.read(compiled(select), params),
    /** One use of a table. `column(name)` has the column's own type unless another is given. */
    async table(name) {
      const info = await source.describe({ table: name })
      const table = { info }
      const column = (name, type = info.columns.find((found) => found.name === name).type) => ({ table, name, type })
      return { table, info, column }
    },
    async write(write) {
      const signal = new AbortController().signal
      const branch = await source.begin({
        owner: 'test',
        serializable: false,
        idleMs: 30_000,
        lockWaitMs: 5000,
        signal,
      })
      try {
        const written = await branch.write(write)
        await branch.commit()
        return written
      } catch (error) {
        await branch.rollback()
        throw error
      }
    },
  }
}

export const compare = (ref, op, value) => ({ kind: 'compare', ref, op, operand: literal(value) })
export const within = (ref, values, negated = false) => ({ kind: 'in', ref, negated, operand: literal(values) })
export const matches = (ref, syntax, pattern, negated = false) => ({
  kind: 'match',
  ref,
  syntax,
  negated,
  operand: literal(pattern),
})
export const tuples = (columns, values) => ({ kind: 'tuples', columns, operand: literal(values) })
export const rising = (by) => ({ by, descending: false, nullsFirst: false })

export const bad = Symbol('bad')
export const shown = (cell) => (cell instanceof BadValue ? bad : cell)
