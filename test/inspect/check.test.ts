import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { ProgressBar } from '../../src/cli/progress.ts'
import { run, start } from '../support/command.ts'
import { allEngines, createDatabase, engines, has, scratchFolder } from '../support/databases.ts'
import { createDatabases, createTable } from '../support/tables.ts'
import { briefly, reportOn } from './support.ts'

const id = 'int primary key'
const text = 'varchar(20)'
const saying = (part) => expect.stringContaining(part)

describe.each(engines.filter((engine) => has(engine)))('rows in %s and SQLite', (engine) => {
  let a, b, sources
  beforeAll(async () => {
    ;({ a, b, sources } = await createDatabases({ a: engine, b: 'sqlite' }))
  })

  /** Only what reading the rows adds. */
  async function found(entities) {
    const all = briefly(await reportOn({ sources, entities }, { examples: 5 }))
    return all.filter(([kind]) => kind !== 'warning drift' && kind !== 'warning parts')
  }

  test('values that do not fit are named with their rows', async () => {
    const rows = [
      [1, '31/01/2024', 'R', '1.5'],
      [2, '31/02/2024', 'X', '1.555'],
      [3, null, 'B', '2'],
      [4, 'N/A', 'R', '2'],
    ]
    await createTable(a, 'paint', { id, due: text, colour: text, price: text }, rows)
    const fields = {
      id: 'int',
      due: 'date',
      colour: { type: 'string', values: ['R', 'B'] },
      price: { type: 'numeric', scale: 2 },
    }
    const columns = { id: 'id', due: { format: 'DD/MM/YYYY', nulls: ['N/A'] }, colour: 'colour', price: 'price' }
    expect(await found({ paint: { key: ['id'], fields, from: { source: 'a', table: 'paint', columns } } })).toEqual([
      ['error rule', saying('colour holds values that are not among'), 'id = 2: "X"'],
      [
        'error value',
        'due holds values that do not convert (source a, table paint, column due)',
        saying('id = 2: "31/02/2024"'),
      ],
      ['error value', saying('due is not nullable'), 'id = 3', 'id = 4'],
      ['warning value', saying('more than 2 decimals'), 'id = 2: "1.555"'],
    ])
  })

  test('rows in the wrong fragment, in two, apart from their parent or without one', async () => {
    await createTable(a, 'shop', { id, state: text }, [
      [1, 'N'],
      [2, 'S'],
      [3, 'N'],
      [4, null],
    ])
    await createTable(b, 'shop', { id, state: text }, [
      [3, 'S'],
      [5, 'S'],
    ])
    await createTable(a, 'sale', { id, shop_id: 'int' }, [
      [1, 1],
      [2, 5],
      [3, 99],
      [4, null],
    ])
    await createTable(b, 'sale', { id, shop_id: 'int' }, [[5, 5]])
    const shop = (source, op) => ({ name: source, source, table: 'shop', where: { state: { [op]: 'N' } } })
    const sale = (source) => ({ source, table: 'sale', follows: { relation: 'shop', fragment: source } })
    const entities = {
      shop: {
        key: ['id'],
        fields: { id: 'int', state: 'string?' },
        from: { union: [shop('a', '_eq'), shop('b', '_neq')] },
      },
      sale: {
        key: ['id'],
        fields: { id: 'int', shop_id: 'bigint?' },
        from: { union: [sale('a'), sale('b')] },
        relations: { shop: { one: 'shop', on: { shop_id: 'id' } } },
      },
    }
    expect(await found(entities)).toEqual([
      ['error duplicate', saying('more than once'), 'id = 3: in a.shop and b.shop'],
      ['error misplaced', saying('a.shop belong in another fragment'), 'id = 2, state = "S"'],
      ['warning misplaced', saying('a.shop fit no fragment'), 'id = 4, state = null'],
      ['error orphan', saying('no shop matches'), 'id = 3, shop_id = "99"'],
      ['error misplaced', 'rows of a.sale have their shop outside a.shop', 'id = 2, shop_id = "5"'],
    ])
  })

  test('fragments of one table, and a filter on a table, leave out no row by mistake', async () => {
    await createTable(a, 'tool', { id, size: 'int' }, [
      [1, 1],
      [2, 9],
    ])
    const part = (op) => ({ source: 'a', table: 'tool', where: { size: { [op]: 5 } } })
    const over = (from) => ({ key: ['id'], fields: { id: 'int', size: 'int' }, from })
    expect(await found({ tool: over({ union: [part('_lt'), part('_gte')] }), small: over(part('_lt')) })).toEqual([])
  })

  test('vertical parts that are missing, left over, or in the wrong fragment', async () => {
    await createTable(a, 'person', { id, state: text }, [
      [1, 'N'],
      [2, 'N'],
      [3, 'S'],
    ])
    await createTable(b, 'pay_n', { id, pay: 'int' }, [
      [1, 10],
      [3, 30],
      [4, 40],
    ])
    await createTable(b, 'pay_s', { id, pay: 'int' })
    const pay = (table, op) => ({ source: 'b', table, columns: ['id', 'pay'], where: { state: { [op]: 'N' } } })
    const join = [
      { source: 'a', table: 'person', columns: ['id', 'state'] },
      { name: 'pay', union: [pay('pay_n', '_eq'), pay('pay_s', '_neq')] },
    ]
    expect(
      await found({ person: { key: ['id'], fields: { id: 'int', state: 'string', pay: 'int' }, from: { join } } }),
    ).toEqual([
      ['error misplaced', 'rows of b.pay_n do not satisfy its "where"', 'id = 3, state = "S"'],
      ['error missing-part', 'rows of a.person have no part in pay', 'id = 2'],
      ['error missing-part', saying('rows of pay have no part in a.person'), 'id = 4'],
    ])
  })

  test('copies are compared by what their fields show; merged records may differ', async () => {
    const long = 'x'.repeat(100)
    await createTable(a, 'rate', { id, price: 'int', note: 'text' }, [
      [1, 1, null],
      [2, 2, ''],
      [3, 3, ''],
      [5, 5, `${long}a`],
    ])
    await createTable(b, 'rate', { id, price: 'int', note: 'text' }, [
      [1, 100, null],
      [2, 900, ''],
      [4, 400, ''],
      [5, 500, `${long}b`],
    ])
    const cents = { id: 'id', price: { factor: '0.01' }, note: 'note' }
    const parts = [
      { source: 'a', table: 'rate' },
      { source: 'b', table: 'rate', columns: cents },
    ]
    const over = (form) => ({
      key: ['id'],
      fields: { id: 'int', price: 'numeric', note: 'string?' },
      from: { [form]: parts },
    })
    expect(await found({ rate: over('replicas'), merged: over('merge') })).toEqual([
      ['error copies', saying('b.rate differs from a.rate: it has more rows'), 'id = 4'],
      ['error copies', saying('it has other values'), 'id = 2: price is "9", not "2"', saying('id = 5: note is')],
      ['error copies', saying('it lacks rows'), 'id = 3'],
    ])
  })

  test('a merged record lacks a value only if all its parts do', async () => {
    await createTable(a, 'card', { id, name: text }, [
      [1, null],
      [2, null],
      [3, 'x'],
    ])
    await createTable(b, 'card', { id, name: text }, [
      [1, 'y'],
      [2, null],
      [3, null],
      [4, null],
    ])
    const from = { merge: ['a', 'b'].map((source) => ({ source, table: 'card' })) }
    expect(await found({ card: { key: ['id'], fields: { id: 'int', name: 'string' }, from } })).toEqual([
      ['error value', saying('name is not nullable'), 'id = 2', 'id = 4'],
    ])
  })

  test('broken rules, and a rule that cannot be judged', async () => {
    await createTable(a, 'account', { id, balance: 'int', email: text }, [
      [1, -5, 'a'],
      [2, null, null],
      [3, 1, null],
      [4, 1, 'A'],
    ])
    await createTable(b, 'account', { id, balance: 'int', email: text }, [[5, 1, 'a']])
    const account = {
      key: ['id'],
      fields: { id: 'int', balance: 'int?', email: 'string?' },
      from: { union: ['a', 'b'].map((source) => ({ source, table: 'account' })) },
      rules: {
        covered: { check: { balance: { _gte: 0 } } },
        one_email: { unique: ['email'] },
        few: { assert: async (tx) => (await tx.find('account')).length < 5, message: 'at most four' },
        some: { assert: async (tx) => (await tx.get('account', { id: 5 })) !== null },
        writes: { assert: (tx) => tx.delete('account', { where: {} }) },
      },
    }
    expect(await found({ account })).toEqual([
      ['error rule', 'the rule covered is broken', 'id = 1, balance = -5'],
      ['error rule', 'the rule one_email is broken', 'email = "a": at id = 1 and id = 5'],
      ['error rule', 'the rule few is broken: at most four'],
      ['error unchecked', 'could not check the rule writes: a rule cannot write'],
    ])
  })
})

test.runIf(has('postgres', 'mysql'))('drift, and parts that disagree, are found without reading a row', async () => {
  const { a, b, sources } = await createDatabases({ a: 'postgres', b: 'mysql' })
  await createTable(a, 'item', {
    id,
    name: "varchar(9) not null default 'x'",
    stock: 'int default 0',
    live: 'boolean default true',
    sku: 'int unique',
  })
  await createTable(b, 'item', {
    id,
    name: "varchar(20) default 'x'",
    stock: 'int default 5',
    live: 'boolean default true',
    sku: 'int',
  })
  await createTable(a, 'old', { id: 'int', nmae: text, born: 'boolean', secret: 'int not null' })
  const entities = {
    item: {
      key: ['id'],
      fields: { id: 'int', name: 'string', stock: 'int?', live: 'boolean?', sku: 'int?' },
      from: { union: ['a', 'b'].map((source) => ({ source, table: 'item' })) },
    },
    old: { key: ['id'], fields: { id: 'int', name: 'string', born: 'date' }, from: { source: 'a', table: 'old' } },
    lost: { key: ['id'], fields: { id: 'int' }, from: { source: 'b', table: 'lost' } },
  }
  expect(briefly(await reportOn({ sources, entities }, { examples: 1 }))).toEqual([
    ['warning parts', saying('nulls of name: refused in a.item; allowed in b.item')],
    ['warning parts', saying('length of name: 9 in a.item; 20 in b.item')],
    ['warning parts', saying('default of stock: 0 in a.item; 5 in b.item')],
    ['warning parts', saying('uniqueness of sku: unique in a.item; not unique in b.item')],
    ['error drift', saying('unknown column "name"; did you mean "nmae"?')],
    ['error drift', saying('born is boolean, which does not read as date')],
    ['warning drift', saying('no unique index on the key (id)')],
    ['warning drift', saying('requires the column "secret"')],
    ['error drift', saying('no table or view "lost"')],
    ['error unchecked', saying('the rows of old, lost are not checked')],
  ])
})

test.runIf(has(...allEngines))('each source is told its protocol, and the setting that would improve it', async () => {
  const { sources } = await createDatabases(Object.fromEntries(allEngines.map((engine) => [engine, engine])))
  const told = async (sources) =>
    (await reportOn({ sources, entities: {} })).sources.map(({ commit, isolation, advice, error }) =>
      error ? [error] : [commit, isolation, advice.filter((sentence) => !/fsync|innodb_flush/.test(sentence)).join()],
    )
  expect(await told(sources)).toEqual([
    ['two-phase', 'locks', ''],
    ['two-phase', 'locks', ''],
    ['compensation', 'locks', ''],
    ['compensation', 'locks', ''],
    ['compensation', 'locks', saying('max_prepared_transactions')],
    ['compensation', 'compare and set', saying('replica set')],
  ])
  const { postgres, mysql, sqlite, mongo } = sources
  const set = {
    postgres: { ...postgres, commit: 'compensate', ordering: 'ticket' },
    mysql: { ...mysql, readOnly: true },
    sqlite: { ...sqlite, bookkeeping: false },
    mongo: { ...mongo, readOnly: true },
    gone: { url: `${sqlite.url}.gone` },
  }
  expect(await told(set)).toEqual([
    ['last resource', 'tickets', saying("Remove commit: 'compensate'")],
    ['read-only', 'none', ''],
    ['alone only', 'locks', saying('Remove bookkeeping: false')],
    ['read-only', 'none', ''],
    [saying('.gone')],
  ])
})

describe('a large table', () => {
  const rows = 20_000
  let config, copy
  beforeAll(async () => {
    const databases = [await createDatabase('sqlite'), await createDatabase('sqlite')]
    const numbers = `with recursive n(i) as (select 1 union all select i + 1 from n where i < ${rows}) select i, i from n`
    for (const { sql } of databases)
      await sql(`create table t (id integer primary key, n int); insert into t ${numbers}`)
    const replicas = ['a', 'b'].map((source) => ({ source, table: 't' }))
    const t = { key: ['id'], fields: { id: 'int', n: 'int' }, from: { replicas } }
    config = { sources: { a: { url: databases[0].url }, b: { url: databases[1].url } }, entities: { t } }
    copy = databases[1]
  })

  test('comes in batches, and a difference that passes is not reported', async () => {
    await copy.sql('update t set n = 0 where id <= 7')
    const steps = []
    const onProgress = (step) => {
      steps.push(step)
      // Six scans make the first look: the values, the keys and the comparison of two copies.
      if (step.rows === 6 * rows) copy.sql('update t set n = id where id > 3 and n = 0')
    }
    const { findings } = await reportOn(config, { examples: 2, onProgress })
    expect(findings).toMatchObject([{ kind: 'copies', rows: 3, examples: [saying('id = 1:'), saying('id = 2:')] }])
    expect(steps[0].rows).toBeLessThan(rows)
    expect(steps.map(({ done }) => done)).toEqual(steps.map(({ done }) => done).sort((x, y) => x - y))
    expect(steps.at(-1).done).toBeCloseTo(1)
  })

  test('is checked beside a server, and without one no log is made', async () => {
    const folder = scratchFolder()
    writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(config))
    await copy.sql('update t set n = case id when 9 then 0 else id end')
    expect(await run(folder, ['check'])).toMatchObject({ code: 0, stdout: saying('agrees with the schemas.') })
    expect(existsSync(join(folder, '.entente'))).toBe(false)
    await start(folder, ['serve'])
    expect(await run(folder, ['check', '--data'])).toEqual({
      code: 1,
      stdout: saying('it has other values\n  id = 9: n is 0, not 9\n\n1 error, 0 warnings.\n'),
      stderr: '',
    })
  })
})

test('the progress bar fits its terminal, and is wiped at the end', () => {
  const written = []
  const bar = new ProgressBar({ isTTY: true, columns: 34, write: (line) => written.push(line) })
  bar.show(0.25, 'customer')
  bar.clear()
  expect(written).toEqual([`\r${'█'.repeat(6)}${'░'.repeat(18)} 25% cust\x1b[K`, '\r\x1b[K'])
})

test('a key is found twice among more fragments than one SQLite statement can unite', async () => {
  const { a, sources } = await createDatabases({ a: 'sqlite' })
  await a.sql(
    'create table t (id int, shard int, primary key (shard, id)); insert into t values (1, 0), (2, 7), (1, 500)',
  )
  const union = Array.from({ length: 501 }, (_, shard) => ({ source: 'a', table: 't', fixed: { shard } }))
  const entities = { item: { key: ['id'], fields: { id: 'int' }, from: { name: 'all', union } } }
  expect(briefly(await reportOn({ sources, entities }, { examples: 5 }))).toEqual([
    ['error duplicate', saying('more than once in all'), 'id = 1: in a.t and a.t'],
  ])
})
