import { expect, test } from 'vitest'
import { federationJsonSchema } from '../../src/catalog/config/schema.ts'
import { loadCatalog } from '../../src/catalog/load.ts'
import { partsOf } from '../../src/catalog/reconstruction.ts'
import { table, withItem } from './support.ts'

const itemOf = async (config) => (await loadCatalog(config)).entities.get('item')

test('forms nest, and every fragment has a name of its own', async () => {
  const part = (name, ...columns) => table(name, { columns: ['id', ...columns] })
  const from = {
    join: [
      {
        union: [
          { ...part('t', 'a'), where: { id: { _lt: 5 } } },
          { ...part('t', 'a'), where: { id: { _gte: 5 } } },
        ],
      },
      { name: 'copies', replicas: [{ merge: [part('m', 'b'), part('n')] }, part('r', 'b')] },
    ],
  }
  const item = await itemOf(withItem({ fields: { a: 'int', b: 'int?' }, from }))
  expect(partsOf(item.from).map(({ name }) => name)).toEqual(['north.t', 'north.t#2', 'north.m', 'north.n', 'north.r'])
  expect(item.from.members[1]).toMatchObject({ name: 'copies', write: 'all', localWrites: false })
  expect([...item.from.members[1].fields].map(({ name }) => name)).toEqual(['id', 'b'])
})

test.each([
  ['int', { _lt: 5 }, { _gt: 4 }],
  ['date', { _lt: '2024-01-02' }, { _gt: '2024-01-01' }],
  ['string', { _like: 'a%' }, { _like: 'b%' }],
  ['string', { _regex: '^a' }, { _nregex: '^a' }],
  ['string?', { _neq: 'a' }, { _is_null: true }],
  [{ type: 'numeric', scale: 2 }, { _lt: '0.02' }, { _gt: '0.01' }],
  [{ type: 'string', values: ['a', 'b'] }, { _neq: 'a' }, { _neq: 'b' }],
])('fragments of a %j by %j and %j do not overlap', async (type, ...comparisons) => {
  const union = comparisons.map((v, index) => table(`t${index}`, { where: { v } }))
  expect((await itemOf(withItem({ fields: { v: type }, from: { union } }))).from.members).toHaveLength(2)
})

test('a fragment follows one of an entity that the file names later', async () => {
  const box = { key: ['id'], fields: { id: 'bigint' }, from: { union: [table('a', { name: 'near' }), table('b')] } }
  const relations = { box: { one: 'box', on: { box_id: 'id' }, enforce: true } }
  const from = table('t', { follows: { relation: 'box', fragment: 'near' } })
  const { entities } = await loadCatalog(
    withItem({ fields: { box_id: 'int' }, relations, from }, { entities: { box } }),
  )
  const { relation, fragment } = entities.get('item').from.follows
  expect(fragment).toBe(entities.get('box').from.members[0])
  expect(entities.get('box').incoming).toEqual([relation])
  expect(relation.onDelete).toBe('restrict')
})

test('a grant may compare with claims, and covers every field unless it lists some', async () => {
  const where = { id: { _in: [1, { $claim: 'id' }] }, v: { _like: { $claim: 'pattern' } } }
  const item = await itemOf(
    withItem({ fields: { v: 'string' }, access: { clerk: { select: { where }, update: { fields: ['v'] } } } }),
  )
  const { select, update, insert } = item.access.get('clerk')
  expect([select.fields.size, select.where, update.fields.size, insert]).toEqual([2, where, 1, undefined])
})

test.each([
  ['POSTGRES://App:Pw@Host/Db', 'postgres://App:Pw@Host/Db'],
  [' SQLite:./My File.db\n', 'sqlite:./My File.db'],
  ['mysql://app:p@ss/w#r?d%@host:3306/db', 'mysql://app:p%40ss%2Fw%23r%3Fd%25@host:3306/db'],
  ['mysql://app:p%40ss@host/db', 'mysql://app:p%40ss@host/db'],
  ['mysql://app:123/4@host/db', 'mysql://app:123%2F4@host/db'],
  ['postgres://host:5432/db?user=me@example.com', 'postgres://host:5432/db?user=me@example.com'],
  ['postgres://app:a$b@host:5432/db?options=a@b', 'postgres://app:a%24b@host:5432/db?options=a@b'],
  ['mongodb://app:a:b@one:1,two:2/db?replicaSet=rs', 'mongodb://app:a%3Ab@one:1,two:2/db?replicaSet=rs'],
  ['postgres://app:pw@[::1]:5432/db', 'postgres://app:pw@[::1]:5432/db'],
  ['sqlite://C:/users/me@work/a.db', 'sqlite://C:/users/me@work/a.db'],
  ['${NO_SUCH_URL:-sqlite:./a.db}', 'sqlite:./a.db'],
])('the URL %j is %j', async (url, expected) => {
  const { sources } = await loadCatalog(withItem({}, { sources: { north: { url } } }))
  expect(sources.get('north')).toMatchObject({ url: expected, urlTemplate: url })
})

test('the published JSON Schema is that of the loader', async () => {
  const published = new URL('../../docs/federation.schema.json', import.meta.url)
  await expect(`${JSON.stringify(federationJsonSchema(), null, 2)}\n`).toMatchFileSnapshot(published.pathname)
})
