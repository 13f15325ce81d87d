import { expect, test } from 'vitest'
import { anyParameter, deferred, fragment, parameter } from '../../adapters/sql/compiler/sql-node.ts'
import { SqlPrinter } from '../../adapters/sql/compiler/sql-printer.ts'

/** An engine that numbers its placeholders, and writes the offset before the limit. */
class OtherPrinter extends SqlPrinter {
  parametersMax = 10
  placeholder = (position) => `@p${position}`
  match = ({ text, pattern }) => fragment`${text} like ${parameter(pattern)}`
  limit = ({ limit, offset }) => fragment` offset ${offset} rows fetch next ${limit} rows only`
}

test('parameters follow their nodes when a printer reorders clauses, and when a node is used twice', () => {
  const id = deferred(anyParameter, ([value]) => (value === null ? 'null' : parameter(value)))
  const where = fragment`a = ${id} or b = ${id}`
  const select = { kind: 'select', columns: ['a'], from: 't', where, limit: parameter(5), offset: parameter(20) }
  const { text, bind } = new OtherPrinter().prepare(select)
  const sql = 'select a from t where a = @p1 or b = @p2 offset @p3 rows fetch next @p4 rows only'
  expect([text, bind([7]), bind([8])]).toEqual([sql, { sql, params: [7, 7, 20, 5] }, { sql, params: [8, 8, 20, 5] }])
  expect(bind([null]).sql).toBe('select a from t where a = null or b = null offset @p1 rows fetch next @p2 rows only')
  expect(() => new OtherPrinter().print(select)).toThrow('an invariant is broken')
})
