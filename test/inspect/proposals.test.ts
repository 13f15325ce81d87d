import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { run } from '../support/command.ts'
import { has, scratchFolder } from '../support/databases.ts'
import { createDatabases, createTable } from '../support/tables.ts'

const rows = (from, to, rowOf) =>
  Array.from({ length: to - from + 1 }, (_, index) => [from + index, ...rowOf(from + index)])

describe.runIf(has('postgres', 'mysql', 'mongo'))('init proposes only what the rows support', () => {
  let text
  /** The proposal that starts with this table, with its lines to paste. */
  const about = (table) => new RegExp(`Likely [a-z ]+: a\\.${table} and b\\.${table};.*?\\] \\},`, 's').exec(text)?.[0]

  beforeAll(async () => {
    const { a, b, c, sources } = await createDatabases({ a: 'postgres', b: 'mysql', c: 'mongo' })
    const id = 'int primary key'
    const both = async (table, columns, first, second, otherColumns = columns) => {
      await createTable(a, table, { id, ...columns }, first)
      await createTable(b, table, { id, ...otherColumns }, second)
    }
    const word = 'varchar(20)'
    const staff = (n) => [(n % 2) + 1]
    await both('payment', { staff: 'int' }, rows(1, 6, staff), rows(7, 12, staff), { staff: 'int unsigned' })
    await both(
      'till',
      { site: 'int' },
      rows(1, 6, () => [1]),
      rows(7, 12, (n) => [n]),
      { site: 'int unsigned' },
    )
    const late = rows(1, 1100, (n) => [n < 1100 ? 'N' : 'S'])
    await both(
      'depot',
      { zone: word },
      late,
      rows(2001, 2004, () => ['S']),
    )
    const person = (prefix) => (n) => [prefix + n, n % 2, n % 3]
    const personal = { name: word, store: 'int', rank_no: 'int' }
    await both('customer', personal, rows(1, 9, person('Ada')), rows(1, 9, person('Bo')))
    await both(
      'member',
      { nick: word },
      rows(1, 6, (n) => [`m${n}`]),
      rows(3, 9, (n) => [n === 3 ? 'x' : `m${n}`]),
    )
    await both(
      'rate',
      { cents: 'int' },
      rows(1, 4, (n) => [n]),
      rows(1, 4, (n) => [n]),
      { cents: 'int unsigned' },
    )
    await both(
      'price',
      { euros: 'int' },
      rows(1, 1100, (n) => [n]),
      rows(1, 1200, (n) => [n]),
    )
    const sizes = [{ height: 'int' }, { weight: 'int' }]
    await both(
      'part',
      sizes[0],
      rows(1, 3, (n) => [n]),
      rows(1, 4, (n) => [n]),
      sizes[1],
    )
    await both(
      'tool',
      sizes[0],
      rows(1, 4, (n) => [n]),
      rows(2, 5, (n) => [n]),
      sizes[1],
    )
    for (const [database, line] of [
      [a, 1],
      [b, 2],
    ]) {
      const columns = { sale: 'int', line: 'int', qty: 'int' }
      await createTable(
        database,
        'item',
        columns,
        rows(1, 3, (n) => [line, n]),
        ['primary key (sale, line)'],
      )
    }
    await createTable(
      a,
      'visit',
      { id, guest_id: 'int', host_id: 'int' },
      rows(1, 3, (n) => [n, n]),
    )
    await createTable(c, 'guest', { id }, [...rows(1, 1000, () => []), [1]])
    await createTable(
      c,
      'host',
      { id },
      rows(1, 1001, () => []),
    )
    await createTable(a, 'crate', { id, colour: 'int' }, [[1, 1]])
    await createTable(
      b,
      'crate',
      { id: 'int', slot: 'int' },
      [1, 2].map((slot) => [1, slot]),
      ['primary key (id, slot)'],
    )
    const folder = scratchFolder()
    await run(folder, ['init', ...Object.entries(sources).map(([name, { url }]) => `${name}=${url}`)])
    text = readFileSync(join(folder, 'federation.config.ts'), 'utf8')
  })

  test.each([
    ['payment', 'whose values are in both tables, in two types'],
    ['depot', 'that divides only the first rows'],
  ])('%s is not split on a column %s', (table) => {
    expect(about(table)).toContain('union')
    expect(about(table)).not.toContain('where')
  })

  test('a column that divides all the rows splits a union', () => {
    expect(about('till')).toContain("{ source: 'a', table: 'till', where: { site: { _in: [1] } } }")
  })

  test('rows are merged only if more than their keys agree', () => {
    expect(about('customer')).toBeUndefined()
    expect(about('member')).toContain('merge')
  })

  test('all columns of a key are compared', () => {
    expect(about('item')).toContain('union')
    expect(about('crate')).toBeUndefined()
  })

  test('copies may differ in their types, but not in rows beyond the sample', () => {
    expect(about('rate')).toContain('replicas')
    expect(about('price')).toContain('merge')
  })

  test('a join starts with the table that has all the keys, and needs one', () => {
    expect(about('part')).toMatch(/join: \[\s+\/\/\s+\{ source: 'b'/)
    expect(about('tool')).toBeUndefined()
  })

  test('a link does not lead to a column that repeats beyond the sample', () => {
    expect(text.match(/Likely link: a\.visit[^;]*/g)).toEqual(['Likely link: a.visit.host_id refers to c.host.id'])
  })
})
