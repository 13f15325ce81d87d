import { expect, test } from 'vitest'
import { buildCatalog } from '../../src/catalog/build/catalog.ts'
import { whereText } from '../../src/planner/plan/describe.ts'
import { readRowSet } from '../../src/query/arguments.ts'
import { RequestScope } from '../../src/query/scope.ts'
import { readDeletion } from '../../src/query/writes.ts'

const mine = { where: { owner: { _eq: { $claim: 'sub' } } } }
const { entities, limits } = buildCatalog(
  {
    sources: { main: { url: 'sqlite:main.db' } },
    entities: {
      note: {
        key: ['id'],
        fields: { id: 'int', owner: 'string' },
        from: { source: 'main', table: 'note' },
        access: { author: { select: mine, delete: { where: { id: { _gt: 10 } } } } },
      },
    },
  },
  '.',
  {},
)
const note = entities.get('note')
const authorScope = () => new RequestScope(limits, { role: 'author', claims: { sub: 'ann' } })

test("a front end that skips a role's row filters gets no parameters to run with", () => {
  const scope = authorScope()
  readRowSet(note, { where: { id: { _eq: 1 } } }, scope)
  expect(() => scope.params).toThrow(expect.objectContaining({ code: 'INTERNAL' }))
})

test('a query that was built without the readers of arguments gets the row filter too', () => {
  const rows = { entity: note, origin: 'all', where: { kind: 'and', filters: [] }, order: [], distinctOn: [] }
  const { query, params } = authorScope().authorize({
    select: [{ as: 'notes', kind: 'rows', rows, single: false, select: [] }],
  })
  expect([whereText(query.select[0].rows.where), params]).toEqual(['owner = ?', ['ann']])
})

test.each([
  [{}, 'id > 10'],
  [{ id: { _lt: 20 } }, 'id > 10 and owner = ? and id < ?'],
])('a delete of %j chooses among the rows with %s', (where, expected) => {
  const scope = authorScope()
  expect(whereText(scope.authorizeWrite(readDeletion(note, { where }, scope)).mutation.where)).toBe(expected)
})
