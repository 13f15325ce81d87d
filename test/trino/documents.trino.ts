/** A document that comes after the sample was taken must not be misread either. */
import { Binary, Double, ObjectId, UUID } from 'mongodb'
import { beforeAll, expect, test } from 'vitest'
import { createDatabase } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { onTrino } from './support.ts'

const everything = `{ visit(order_by: { id: asc }) { id at scan tag note count city } stop(order_by: { id: asc }) { id at } }`
let visits
let federation
beforeAll(async () => {
  const crm = await createDatabase('mongo')
  visits = crm.db.collection('Visits')
  await visits.insertMany([
    {
      _id: 1,
      at: new Date(0),
      scan: new Binary(Buffer.from('ab')),
      tag: new UUID(),
      note: 'x',
      count: 1,
      home: { city: 'Tula' },
      trip: { stops: [{ at: new Date(5) }] },
    },
    { _id: 2, at: null, note: new ObjectId(), count: '7', home: 'none', trip: { stops: null } },
  ])
  const from = { source: 'crm', table: 'Visits' }
  const entities = {
    visit: {
      key: ['id'],
      fields: {
        id: 'int',
        at: 'timestamptz?',
        scan: 'bytes?',
        tag: 'uuid?',
        note: 'string?',
        count: 'int?',
        city: 'string?',
      },
      from: {
        ...from,
        columns: { id: '_id', at: 'at', scan: 'scan', tag: 'tag', note: 'note', count: 'count', city: 'home.city' },
      },
    },
    stop: {
      key: ['id'],
      fields: { id: 'int', at: 'timestamptz?' },
      from: { ...from, unnest: 'trip.stops', columns: { id: '_id', at: 'trip.stops.at' } },
    },
  }
  federation = await open(await onTrino({ sources: { crm: { url: crm.url } }, entities }, { crm }))
  expect(await federation.data(`query @distributed ${everything}`)).toEqual(await federation.data(everything))
})

test.each([
  ['text among dates', { at: '2024-01-01T00:00:00Z' }, 'at'],
  ['text among bytes', { scan: 'ab' }, 'scan'],
  ['text among binary UUIDs', { tag: new UUID().toHexString() }, 'tag'],
  ['a date among text', { note: new Date(0) }, 'note'],
  ['a double among text', { note: new Double(7) }, 'note'],
  ['an array among text', { note: ['x'] }, 'note'],
  ['an ObjectId of digits among numbers', { count: new ObjectId('0'.repeat(24)) }, 'count'],
  ['an array among documents', { home: ['Tula'] }, 'home.city'],
  ['text among the dates of elements', { trip: { stops: [{ at: '2024-01-01T00:00:00Z' }] } }, 'trip.stops.at'],
  ['a single element among arrays', { trip: { stops: { at: new Date(0) } } }, 'trip.stops'],
  ['an array on the way to the elements', { trip: [[{ at: new Date(0) }]] }, 'trip.stops'],
])('%s fails a query that reads it', async (_, fields, column) => {
  await visits.replaceOne({ _id: 3 }, fields, { upsert: true })
  await expect(federation.data(`query @distributed ${everything}`)).rejects.toMatchObject({
    code: 'BAD_SOURCE_VALUE',
    message: `Trino: a stored value has a BSON type that Trino would misread (source crm, table Visits, column ${column})`,
  })
})

test('a query that does not read the odd value is answered', async () => {
  await visits.replaceOne({ _id: 3 }, { at: 'soon' }, { upsert: true })
  expect(await federation.data('query @distributed { visit_aggregate { aggregate { count sum { count } } } }')).toEqual(
    {
      visit_aggregate: { aggregate: { count: 3, sum: { count: '8' } } },
    },
  )
})
