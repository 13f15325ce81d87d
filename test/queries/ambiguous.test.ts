import { beforeAll, describe, expect, test } from 'vitest'
import { briefly, reportOn } from '../inspect/support.ts'
import { engines, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, createTable, storedIn } from '../support/tables.ts'
import { fakeTrino } from '../trino/fake.ts'

const refused = { code: 'BAD_SOURCE_VALUE', message: expect.stringContaining('sale.buyer is a "one" relation') }

/** Two buyers share the mail of sale 2. Sale 3 has no buyer. */
async function shopOn(engine, other) {
  const { a, b, sources } = await createDatabases({ a: engine, b: other ?? 'sqlite' })
  const [id, text] = ['int primary key', 'varchar(9)']
  await createTable(a, 'buyer', { id, mail: text, name: text }, [
    [1, 'a', 'Ada'],
    [2, 'b', 'Bo'],
    [3, 'b', 'Cy'],
  ])
  const [source, database] = other ? ['b', b] : ['a', a]
  await createTable(database, 'sale', { id, mail: text, shop_id: 'int' }, [
    [1, 'a', 1],
    [2, 'b', 2],
    [3, 'z', 1],
  ])
  await createTable(database, 'shop', { id }, [[1], [2]])
  const entities = {
    buyer: {
      key: ['id'],
      fields: { id: 'int', mail: 'string', name: 'string' },
      from: { source: 'a', table: 'buyer' },
      access: { clerk: { select: { where: { id: { _neq: 2 } } } }, boss: { select: {} } },
    },
    sale: {
      key: ['id'],
      fields: { id: 'int', mail: 'string', shop_id: 'int' },
      from: { source, table: 'sale' },
      relations: { buyer: { one: 'buyer', on: { mail: 'mail' } } },
      access: { clerk: { select: {} }, boss: { select: {} } },
    },
    shop: {
      key: ['id'],
      fields: { id: 'int' },
      from: { source, table: 'shop' },
      relations: { sales: { many: 'sale', on: { id: 'shop_id' } } },
    },
  }
  return { config: { sources, entities }, buyers: a, sales: database }
}

const named = (name) => `{ buyer: { name: { _eq: "${name}" } } }`
const ids = (...list) => list.map((id) => ({ id }))

describe.each([...engines.map((engine) => [engine, undefined]), ['postgres', 'mysql']])(
  'a one relation with several matches, on %s and %s',
  (engine, other) => {
    if (!has(engine, other ?? engine)) return test.skip('needs the servers')
    let shop, federation
    beforeAll(async () => {
      shop = await shopOn(engine, other)
      federation = await open(shop.config)
    })

    test.each([
      'sale { buyer { name } }',
      'sale_by_pk(id: 2) { buyer { name } }',
      `sale(where: ${named('Bo')}) { id }`,
      `sale(where: ${named('Cy')}, limit: 1) { id }`,
      `sale(where: { _not: ${named('Cy')} }) { id }`,
      `sale(where: { _or: [{ id: { _eq: 1 } }, ${named('Cy')}] }) { id }`,
      `sale_aggregate(where: ${named('Cy')}) { aggregate { count } }`,
      'sale(order_by: { buyer: { name: desc_nulls_last } }, limit: 1) { id }',
      'sale_groups { key { buyer { name } } }',
      'sale_groups(having: { key: { buyer: { name: { _eq: "Cy" } } } }) { key { buyer { name } } }',
      `shop(where: { sales: ${named('Cy')} }) { id }`,
      `shop(where: { sales: { _not: ${named('Cy')} } }) { id }`,
      `shop(where: { _not: { sales: ${named('Cy')} } }) { id }`,
      `shop(where: { sales_aggregate: { count: { filter: ${named('Cy')}, predicate: { _eq: 0 } } } }) { id }`,
      `shop { sales(where: ${named('Cy')}) { id } }`,
    ])('fails %s', async (body) => {
      await expect(federation.data(`{ ${body} }`)).rejects.toMatchObject(refused)
    })

    test.each([
      [
        'sale(where: { id: { _neq: 2 } }, order_by: { id: asc }) { buyer { id } }',
        [{ buyer: { id: 1 } }, { buyer: null }],
      ],
      ['sale(order_by: { id: asc }, limit: 1) { buyer { id } }', [{ buyer: { id: 1 } }]],
      [`sale(where: ${named('Ada')}) { id }`, ids(1)],
      [`sale(where: { id: { _neq: 2 }, _not: ${named('Ada')} }) { id }`, ids(3)],
      ['sale(where: { id: { _neq: 2 } }, order_by: { buyer: { name: desc } }) { id }', ids(3, 1)],
      [`shop(where: { sales: ${named('Ada')} }) { id }`, ids(1)],
      [`shop(where: { id: { _eq: 1 }, sales: { _not: ${named('Ada')} } }) { id }`, ids(1)],
      [
        `shop(where: { sales_aggregate: { count: { filter: ${named('Ada')}, predicate: { _eq: 1 } } } }) { id }`,
        ids(1),
      ],
    ])('answers %s, where no choice matters', async (body, rows) => {
      expect(await federation.data(`{ rows: ${body} }`)).toEqual({ rows })
    })

    test('counts only the rows that a role may see, and shows it no stored value', async () => {
      const ask = (role) =>
        federation.graphql(`{ sale(where: ${named('Cy')}) { buyer { id } } }`, {}, { caller: { role, claims: {} } })
      expect(await ask('clerk')).toEqual({ data: { sale: [{ buyer: { id: 3 } }] } })
      expect((await ask('boss')).errors[0].message).toMatch(/several rows of buyer match$/)
    })

    test('fails a write that depends on the choice, and leaves nothing of it', async () => {
      const stored = () => storedIn(shop.sales, 'sale', 'id', 'mail', 'shop_id')
      const before = await stored()
      for (const body of [
        `update_sale(where: ${named('Cy')}, _set: { shop_id: 9 }) { affected_rows }`,
        `delete_sale(where: { _not: ${named('Bo')} }) { affected_rows }`,
        'insert_sale_one(object: { id: 4, mail: "b", shop_id: 1 }) { buyer { id } }',
      ]) {
        await expect(federation.data(`mutation { ${body} }`)).rejects.toMatchObject(refused)
      }
      const finding = federation.transaction((tx) => tx.find('sale', { where: { buyer: { name: { _eq: 'Cy' } } } }))
      await expect(finding).rejects.toMatchObject(refused)
      expect(await stored()).toEqual(before)
    })

    test('is a finding of check --data', async () => {
      expect(briefly(await reportOn(shop.config, { examples: 5 }))).toContainEqual([
        'error duplicate',
        'several rows of buyer match these rows (the "one" relation buyer)',
        'id = 2, mail = "b"',
      ])
    })
  },
)

describe.runIf(has('postgres'))('the matches of a one relation', () => {
  const query = `{ sale(where: ${named('Ada')}, order_by: { buyer: { name: asc } }) { buyer { name } } }`
  const planOf = async (config, text) =>
    JSON.stringify(await (await open(config)).internals.service.explain({ query: text }))

  test('are not counted where a unique index limits them to one', async () => {
    const { config, buyers } = await shopOn('postgres')
    expect(await planOf(config, query)).toContain('count(')
    await buyers.sql('delete from buyer where id = 3; create unique index on buyer (mail)')
    expect(await planOf(config, query)).not.toContain('count(')
  })

  test('are counted where a mapping makes unique values equal', async () => {
    const { config, buyers } = await shopOn('postgres')
    await buyers.sql(`update buyer set mail = 'b ' where id = 3; create unique index on buyer (mail)`)
    config.entities.buyer.from.columns = { id: 'id', name: 'name', mail: { column: 'mail', trim: true } }
    await expect((await open(config)).data('{ sale { buyer { id } } }')).rejects.toMatchObject(refused)
  })

  test("are checked in Trino's statement", async () => {
    const { config } = await shopOn('postgres')
    const plan = await planOf(
      { ...config, analytics: { trino: (await fakeTrino()).url } },
      `query @distributed ${query}`,
    )
    expect(plan.match(/if\(count_buyer_\d+ > 1, fail\(/g)?.length).toBeGreaterThanOrEqual(3)
  })

  test('do not let a delete cascade to a row that has another parent', async () => {
    const { config, sales } = await shopOn('postgres')
    config.entities.buyer.rules = { one_mail: { unique: ['mail'] } }
    Object.assign(config.entities.sale.relations.buyer, { enforce: true, onDelete: 'cascade' })
    const federation = await open(config)
    const remove = (id) => federation.data(`mutation { delete_buyer_by_pk(id: ${id}) { id } }`)
    await expect(remove(2)).rejects.toMatchObject(refused)
    await remove(1)
    expect(await storedIn(sales, 'sale', 'id')).toEqual(['2', '3'])
  })

  test('do not place a row that follows parents in two fragments', async () => {
    const { a, b, sources } = await createDatabases({ a: 'postgres', b: 'sqlite' })
    for (const [id, database] of [a, b].entries()) {
      await createTable(database, 'buyer', { id: 'int primary key', mail: 'text' }, [[id, 'b']])
      await createTable(database, 'sale', { id: 'int primary key', mail: 'text' })
    }
    const spread = (table, rule) => ({
      key: ['id'],
      fields: { id: 'int', mail: 'string' },
      from: { union: ['a', 'b'].map((source, id) => ({ name: source, source, table, ...rule(source, id) })) },
    })
    const buyer = spread('buyer', (_, id) => ({ where: { id: { _eq: id } } }))
    const sale = {
      ...spread('sale', (fragment) => ({ follows: { relation: 'buyer', fragment } })),
      relations: { buyer: { one: 'buyer', on: { mail: 'mail' } } },
    }
    const federation = await open({ sources, entities: { buyer, sale } })
    const inserting = federation.transaction((tx) => tx.insert('sale', [{ id: 1, mail: 'b' }]))
    await expect(inserting).rejects.toMatchObject(refused)
  })
})
