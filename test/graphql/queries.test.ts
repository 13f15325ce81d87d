import { buildClientSchema, buildSchema, getIntrospectionQuery, printSchema, validateSchema } from 'graphql'
import { describe, expect, it } from 'vitest'
import { ids, openShop } from './shop.ts'

const shop = await openShop({ spread: true })
const { data, post } = shop

const found = async (entity, args) => ids((await data(`{ rows: ${entity}(${args}) { id } }`)).rows)

describe('filters', () => {
  it.each([
    ['{}', [10, 11, 12, 13, 14]],
    ['{ state: { _eq: "HGO" } }', [10, 13]],
    ['{ state: { _neq: "HGO" } }', [11, 12, 14]],
    ['{ balance: { _gt: 2700 } }', [12, 13]],
    ['{ balance: { _gte: "2700" } }', [10, 12, 13]],
    ['{ balance: { _lt: 1200.5 } }', [14]],
    ['{ balance: { _lte: 1200.50 } }', [11, 14]],
    ['{ id: { _in: [10, 14, 99] } }', [10, 14]],
    ['{ id: { _in: 10 } }', [10]],
    ['{ id: { _in: [] } }', []],
    ['{ pin: { _nin: ["pin-a"] } }', [12, 13]],
    ['{ pin: { _is_null: true } }', [11, 14]],
    ['{ name: { _like: "%r_" } }', [11, 13]],
    ['{ name: { _nlike: "%a%" } }', [11, 12]],
    ['{ name: { _ilike: "M%" } }', [14]],
    ['{ name: { _nilike: "%M%" } }', [10, 11, 12]],
    ['{ name: { _regex: "s{2}|^F" } }', [10, 11]],
    ['{ _or: [{ id: { _eq: 10 } }, { _and: [{ state: { _eq: "GRO" } }, { id: { _gt: 12 } }] }] }', [10, 14]],
    ['{ _or: [] }', []],
    ['{ _not: { pin: { _eq: "pin-a" } } }', [12, 13]],
    ['{ invoices: { lines: { item: { _eq: "bolt" } } } }', [10, 11]],
    ['{ _not: { invoices: {} } }', [12, 14]],
    ['{ invoices_aggregate: { count: { predicate: { _gt: 1 } } } }', [10]],
    ['{ invoices_aggregate: { count: { arguments: [note], predicate: { _eq: 1 } } } }', [10, 11, 13]],
    ['{ invoices_aggregate: { count: { filter: { total: { _gt: 200 } }, predicate: { _eq: 0 } } } }', [11, 12, 14]],
  ])('%s', async (where, expected) => {
    expect(await found('customer', `where: ${where}, order_by: { id: asc }`)).toEqual(expected)
  })

  it('refuses a comparison with null, also from a variable of a cached plan', async () => {
    const text = 'query ($id: Int) { customer(where: { id: { _eq: $id } }) { id } }'
    expect((await post(text, { id: 10 })).data).toEqual({ customer: [{ id: 10 }] })
    expect((await post(text, { id: null })).errors).toMatchObject([
      { message: expect.stringContaining('_is_null'), extensions: { code: 'BAD_INPUT', retryable: false } },
    ])
  })
})

describe('order and pages', () => {
  it.each([
    ['customer', 'order_by: { name: asc }', [12, 11, 13, 10, 14]],
    ['customer', 'order_by: { pin: asc }', [10, 12, 13, 11, 14]],
    ['customer', 'order_by: { pin: desc }', [11, 14, 13, 12, 10]],
    ['customer', 'order_by: { pin: asc_nulls_first }', [11, 14, 10, 12, 13]],
    ['customer', 'order_by: { pin: asc_nulls_last }', [10, 12, 13, 11, 14]],
    ['customer', 'order_by: { pin: desc_nulls_first }', [11, 14, 13, 12, 10]],
    ['customer', 'order_by: { pin: desc_nulls_last }', [13, 12, 10, 11, 14]],
    ['customer', 'order_by: [{ state: asc }, { id: desc }]', [14, 12, 13, 10, 11]],
    ['customer', 'order_by: { state: asc, id: desc }', [14, 12, 13, 10, 11]],
    ['customer', 'order_by: { invoices_aggregate: { sum: { total: desc_nulls_last } } }', [10, 13, 11, 12, 14]],
    ['customer', 'order_by: { invoices_aggregate: { count: asc } }', [12, 14, 11, 13, 10]],
    ['invoice', 'order_by: { customer: { name: asc } }', [3, 4, 1, 2, 5]],
    ['customer', 'limit: 2, offset: 1', [11, 12]],
    ['customer', 'limit: 0', []],
    ['customer', 'distinct_on: state, order_by: [{ state: asc }, { balance: desc }]', [12, 13, 11]],
  ])('%s(%s)', async (entity, args, expected) => {
    expect(await found(entity, args)).toEqual(expected)
  })

  it('keeps the order in which a variable lists its members', async () => {
    const text = 'query ($order: [customer_order_by!]) { customer(order_by: $order) { id } }'
    expect(ids((await data(text, { order: { state: 'asc', id: 'desc' } })).customer)).toEqual([14, 12, 13, 10, 11])
    expect(ids((await data(text, { order: { id: 'desc', state: 'asc' } })).customer)).toEqual([14, 13, 12, 11, 10])
  })

  it('refuses a negative limit', async () => {
    await expect(found('customer', 'limit: -1')).rejects.toMatchObject({ code: 'BAD_INPUT' })
  })
})

describe('selections', () => {
  it('follows relations across sources, with arguments for each parent', async () => {
    const answer = await data(`{
      customer(where: { state: { _eq: "HGO" } }, order_by: { id: asc }) {
        balance
        invoices(order_by: { total: asc }, limit: 1) { lines(order_by: { qty: desc }) { item } customer { name } }
        invoices_aggregate { aggregate { count } }
      }
    }`)
    expect(answer.customer).toEqual([
      {
        balance: '2700.00',
        invoices: [{ lines: [{ item: 'nut' }, { item: 'bolt' }], customer: { name: 'Nissan' } }],
        invoices_aggregate: { aggregate: { count: 2 } },
      },
      {
        balance: '5890.00',
        invoices: [{ lines: [{ item: 'gear' }], customer: { name: 'General Motors' } }],
        invoices_aggregate: { aggregate: { count: 1 } },
      },
    ])
  })

  it('answers null for a key or a relation that leads nowhere', async () => {
    expect(await data('{ customer_by_pk(id: 99) { id } invoice_by_pk(id: 5) { customer { id } } }')).toEqual({
      customer_by_pk: null,
      invoice_by_pk: { customer: null },
    })
  })

  it('aggregates', async () => {
    const { invoice_aggregate } = await data(`{
      invoice_aggregate(order_by: { id: asc }, limit: 4) {
        aggregate {
          count notes: count(columns: note) kinds: count(columns: [note], distinct: true)
          sum { total } avg { total } min { note } max { total }
        }
        nodes { id }
      }
    }`)
    expect(invoice_aggregate).toEqual({
      aggregate: {
        ...{ count: 4, notes: 3, kinds: 2 },
        ...{ sum: { total: '640' }, avg: { total: 160 }, min: { note: 'first' }, max: { total: 250 } },
      },
      nodes: [{ id: 1 }, { id: 2 }, { id: 3 }, { id: 4 }],
    })
  })

  it('groups by what is selected under key', async () => {
    const text = `query ($least: bigint) {
      invoice_groups(
        having: { aggregate: { sum: { total: { _gt: $least } } } }
        order_by: [{ aggregate: { sum: { total: desc } } }, { key: { customer: { state: asc } } }]
      ) { key { customer { state } } aggregate { count sum { total } } }
    }`
    const group = (state, count, total) => ({ key: { customer: { state } }, aggregate: { count, sum: { total } } })
    expect((await data(text, { least: 10 })).invoice_groups).toEqual([group('HGO', 3, '600'), group('MRL', 1, '40')])
    expect((await data(text, { least: '0' })).invoice_groups.at(-1)).toEqual(group(null, 1, '7'))
  })

  it('refuses to order groups by what is no part of their key', async () => {
    const { errors } = await post('{ invoice_groups(order_by: { key: { total: asc } }) { key { note } } }')
    expect(errors[0].message).toContain('select it under key')
  })

  it('merges fragments and aliases in the order of the request', async () => {
    const { text } = await post(`
      { __typename a: customer_by_pk(id: 11) { ...Name id ... { __proto__: state } } a: customer_by_pk(id: 11) { __typename } }
      fragment Name on customer { called: name id }`)
    expect(text).toBe(
      '{"data":{"__typename":"query_root","a":{"called":"Ford","id":11,"__proto__":"MRL","__typename":"customer"}}}',
    )
  })

  it('refuses two different fields under one key', async () => {
    expect((await post('{ a: customer(limit: 1) { id } a: customer(limit: 2) { id } }')).text).toContain('conflict')
  })

  it('obeys @skip and @include', async () => {
    const text = 'query ($on: Boolean!) { customer_by_pk(id: 11) { id @skip(if: $on) name @include(if: $on) } }'
    expect(await data(text, { on: true })).toEqual({ customer_by_pk: { name: 'Ford' } })
    expect(await data(text, { on: false })).toEqual({ customer_by_pk: { id: 11 } })
    expect(await data('{ customer @skip(if: true) { id } }')).toEqual({})
    expect(await data('{ customer(limit: 2) { id @skip(if: true) } }')).toEqual({ customer: [{}, {}] })
  })

  it('answers a @relaxed query, and says what @distributed needs', async () => {
    expect(await data('query @relaxed { line_by_pk(id: 4) { item } }')).toEqual({ line_by_pk: { item: 'gear' } })
    await expect(data('query @distributed { line { id } }')).rejects.toThrow('analytics')
  })
})

describe('a cached plan', () => {
  it('takes new values, and new shapes, of its variables', async () => {
    const text = `query ($where: customer_bool_exp, $limit: Int = 9) {
      customer(where: $where, limit: $limit, order_by: { id: asc }) { id }
    }`
    const runs = [
      [{ where: { state: { _eq: 'HGO' } } }, [10, 13]],
      [{ where: { state: { _eq: 'GRO' } } }, [12, 14]],
      [{ where: { state: { _eq: 'GRO' } }, limit: 1 }, [12]],
      [{ where: { state: { _neq: 'GRO' } }, limit: null }, [10, 11, 13]],
      [{ where: { id: { _in: [11] } } }, [11]],
      [{ where: { id: { _in: [] } } }, []],
      [{ where: { id: { _in: [13, 14] } } }, [13, 14]],
      [{ where: { pin: { _is_null: true } } }, [11, 14]],
      [{ where: { pin: { _is_null: false } } }, [10, 12, 13]],
      [{}, [10, 11, 12, 13, 14]],
    ]
    for (const [variables, expected] of [...runs, ...runs]) {
      expect(ids((await post(text, variables)).data.customer), JSON.stringify(variables)).toEqual(expected)
    }
  })

  it('shows itself, and what each source was asked', async () => {
    const text = 'query ($state: String!) { customer(where: { state: { _eq: $state } }) { id } }'
    expect((await post(text, { state: 'HGO' })).extensions).toBeUndefined()
    const { extensions } = await post(text, { state: 'HGO' }, { 'x-entente-explain': 'analyze' })
    expect(extensions.plan.operation).toBeTypeOf('string')
    expect(extensions.sources.north).toEqual({ statements: 1, rows: 2 })
    expect(extensions.sources.south?.statements ?? 0).toBe(0)
  })
})

describe('introspection', () => {
  it('describes a valid schema, with the names that Hasura gives', async () => {
    const schema = buildSchema(printSchema(buildClientSchema(await data(getIntrospectionQuery()))))
    expect(validateSchema(schema)).toEqual([])
    const about = (root) => Object.keys(root.getFields()).filter((name) => name.includes('customer'))
    expect(about(schema.getQueryType()).sort()).toEqual([
      'customer',
      'customer_aggregate',
      'customer_by_pk',
      'customer_groups',
    ])
    expect(about(schema.getMutationType()).sort()).toEqual([
      ...['delete_customer', 'delete_customer_by_pk', 'insert_customer', 'insert_customer_one'],
      ...['update_customer', 'update_customer_by_pk', 'update_customer_many'],
    ])
    expect(String(schema.getType('invoice_sum_fields').getFields().total.type)).toBe('bigint')
  })

  it('stands beside data in one answer', async () => {
    const text = 'query ($type: String!, $id: Int!) { line_by_pk(id: $id) { qty } __type(name: $type) { kind } }'
    expect(await data(text, { type: 'line', id: 1 })).toEqual({ line_by_pk: { qty: 2 }, __type: { kind: 'OBJECT' } })
    expect(await data(text, { type: 'none', id: 2 })).toEqual({ line_by_pk: { qty: 5 }, __type: null })
  })
})

describe('a request that does not fit', () => {
  it('gets the place and the nearest name', async () => {
    const { json } = await post('{\n  customer { nmae }\n}')
    expect(json).toEqual({
      errors: [
        {
          message: expect.stringContaining('Did you mean "name"'),
          locations: [{ line: 2, column: 14 }],
          extensions: { code: 'BAD_INPUT', retryable: false },
        },
      ],
    })
  })

  it.each([
    ['{ customer {', undefined, 'Syntax Error'],
    ['query ($id: Int!) { customer_by_pk(id: $id) { id } }', {}, '$id'],
    ['query ($id: Int!) { customer_by_pk(id: $id) { id } }', { id: '10' }, '$id'],
    ['query ($w: customer_bool_exp) { customer(where: $w) { id } }', { w: { nam: {} } }, '"name"'],
    ['{ customer(where: { balance: { _eq: "much" } }) { id } }', undefined, 'customer.balance'],
    ['query ($w: customer_bool_ex) { customer(where: $w) { id } }', undefined, 'mean "customer_bool_exp"'],
    ['query A { __typename } query B { __typename }', undefined, 'operationName'],
    ['subscription { customer { id } }', undefined, 'ubscription'],
    ['{ ...A } fragment A on query_root { ...A }', undefined, 'within itself'],
  ])('%s %j', async (text, variables, cause) => {
    const { code, errors } = await post(text, variables)
    expect([code, errors[0].message]).toEqual(['BAD_INPUT', expect.stringContaining(cause)])
  })
})
