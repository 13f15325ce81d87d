import { beforeAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { openReading, stepsOf } from './support/reading.ts'
import { createDatabases, createTable, range, sourcesOf } from './support/tables.ts'

const fields = { eno: 'string', name: 'string', title: 'string?' }
const titles = ['P', 'E', 'A', null]
const staff = range(8, (n) => ({ eno: `E${n}`, name: n === 3 ? 'J. Doe' : `name ${n}`, title: titles[(n - 1) % 4] }))
const duties = range(16, (id) => ({ id, eno: `E${1 + (id % 8)}`, hours: id }))
const dutyFields = { id: 'int', eno: 'string', hours: 'int' }

describe.runIf(has('postgres', 'mysql'))('a query asks only the fragments that can answer it', () => {
  let reading
  beforeAll(async () => {
    const databases = await createDatabases({ s1: 'postgres', s2: 'mysql', s3: 'sqlite' })
    const { s1, s2, s3 } = databases
    const within = (rows, low, high) => rows.filter(({ eno }) => eno > low && eno <= high)
    for (const [database, low, high] of [
      [s1, '', 'E3'],
      [s2, 'E3', 'E6'],
      [s3, 'E6', 'F'],
    ]) {
      await createTable(database, 'emp', fields, within(staff, low, high))
      await createTable(database, 'duty', dutyFields, within(duties, low, high), ['eno'])
    }
    await createTable(s1, 'names', { eno: 'string', name: 'string' }, within(staff, '', 'E4'))
    await createTable(s2, 'names', { eno: 'string', name: 'string' }, within(staff, 'E4', 'F'))
    await createTable(s3, 'titles', { eno: 'string', title: 'string' }, staff)
    const names = (source, eno) => ({ source, table: 'names', columns: ['eno', 'name'], where: { eno } })
    const following = (n) => ({ source: `s${n}`, table: 'duty', follows: { relation: 'emp', fragment: `E${n}` } })
    reading = await openReading({
      sources: sourcesOf(databases),
      entities: {
        emp: {
          key: ['eno'],
          fields,
          relations: { duties: { many: 'duty', on: { eno: 'eno' } } },
          from: {
            union: [
              { name: 'E1', source: 's1', table: 'emp', where: { eno: { _lte: 'E3' } } },
              { name: 'E2', source: 's2', table: 'emp', where: { eno: { _gt: 'E3', _lte: 'E6' } } },
              { name: 'E3', source: 's3', table: 'emp', where: { eno: { _gt: 'E6' } } },
            ],
          },
        },
        duty: {
          key: ['id'],
          fields: dutyFields,
          relations: { emp: { one: 'emp', on: { eno: 'eno' } } },
          from: { union: range(3, following) },
        },
        mixed: {
          key: ['eno'],
          fields,
          from: {
            join: [
              { union: [names('s1', { _lte: 'E4' }), names('s2', { _gt: 'E4' })] },
              { source: 's3', table: 'titles', columns: ['eno', 'title'] },
            ],
          },
        },
      },
    })
  })

  test('by their predicates', async () => {
    const { data, asked } = await reading.analyze('{ emp(where: { eno: { _eq: "E5" } }) { name } }')
    expect([data.emp, asked]).toEqual([[{ name: 'name 5' }], ['s2']])
  })

  test('by the value of a variable, each time', async () => {
    const request = 'query($eno: String!) { emp_by_pk(eno: $eno) { eno } }'
    for (const [eno, source] of [
      ['E5', 's2'],
      ['E1', 's1'],
      ['E8', 's3'],
      ['E4', 's2'],
      ['E3', 's1'],
    ]) {
      const { data, asked } = await reading.analyze(request, { eno })
      expect([data.emp_by_pk, asked]).toEqual([{ eno }, [source]])
    }
  })

  test('by the fields that are wanted', async () => {
    const name = await reading.analyze('{ mixed_by_pk(eno: "E5") { name } }')
    expect([name.data.mixed_by_pk, name.asked]).toEqual([{ name: 'name 5' }, ['s2']])
    const both = await reading.analyze('{ mixed_by_pk(eno: "E5") { name title } }')
    expect([both.data.mixed_by_pk, both.asked]).toEqual([{ name: 'name 5', title: 'P' }, ['s2', 's3']])
  })

  test('by the fragment that their rows follow', async () => {
    const { data, asked } = await reading.analyze('{ emp_by_pk(eno: "E5") { duties(order_by: { id: asc }) { id } } }')
    expect([data.emp_by_pk.duties, asked]).toEqual([[{ id: 4 }, { id: 12 }], ['s2']])
  })

  test('by the keys that the parents turn out to have', async () => {
    const { sources } = await reading.analyze('{ emp(where: { name: { _eq: "J. Doe" } }) { duties { id } } }')
    expect(sources).toEqual({
      s1: { statements: 2, rows: 3 },
      s2: { statements: 1, rows: 0 },
      s3: { statements: 1, rows: 0 },
    })
  })

  test('and joins fragments that follow each other pair by pair, inside their source', async () => {
    const { data, plan } = await reading.analyze(
      '{ duty(where: { emp: { title: { _eq: "P" } } }, order_by: { id: asc }) { id } }',
    )
    expect(data.duty.map(({ id }) => id)).toEqual([4, 8, 12, 16])
    const reads = stepsOf(plan).filter(({ source }) => source)
    expect(reads.map(({ source, detail }) => `${source} ${detail}`)).toEqual(range(3, (n) => `s${n} duty, emp`))
  })

  test('and none for a contradiction', async () => {
    const request = `query($low: Int) {
      duty(where: { hours: { _gt: $low, _lt: 5 } }) { id }
      emp_aggregate(where: { eno: { _in: [] } }) { aggregate { count } }
    }`
    const { data, asked } = await reading.analyze(request, { low: 4 })
    expect([data, asked]).toEqual([{ duty: [], emp_aggregate: { aggregate: { count: 0 } } }, []])
    expect((await reading.data(request, { low: 3 })).duty).toEqual([{ id: 4 }])
  })

  test('and drops the part of a filter that cannot be true', async () => {
    const [p, e] = ['{ title: { _eq: "P" } }', '{ title: { _eq: "E" } }']
    const where = `{ _or: [{ _and: [{ _not: ${p} }, { _or: [${p}, ${e}] }, { _not: ${e} }] }, { name: { _eq: "J. Doe" } }] }`
    const { data, text } = await reading.analyze(`{ emp(where: ${where}) { eno } }`)
    expect(data.emp).toEqual([{ eno: 'E3' }])
    expect(text).toContain('name')
    expect(text).not.toContain('title')
  })

  test('but does not take "p or not p" to be true of a null', async () => {
    const p = '{ title: { _eq: "P" } }'
    const { emp } = await reading.data(
      `{ emp(where: { _or: [${p}, { _not: ${p} }] }, order_by: { eno: asc }) { eno } }`,
    )
    expect(emp.map(({ eno }) => eno)).toEqual(['E1', 'E2', 'E3', 'E5', 'E6', 'E7'])
  })
})
