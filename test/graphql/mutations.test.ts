import { readFileSync } from 'node:fs'
import { EntenteError } from 'entente-db'
import { describe, expect, it } from 'vitest'
import { ids, openShop } from './shop.ts'

const procedures = {
  transfer: {
    args: { from: 'int', to: 'int', amount: 'numeric' },
    returns: 'boolean',
    async run(tx, { from, to, amount }) {
      await tx.update('customer', { where: { id: { _eq: from } }, _inc: { balance: `-${amount}` } })
      if (to === 0) throw new EntenteError('BAD_INPUT', 'there is no customer 0')
      if (to < 0) throw new TypeError('a slip in the procedure')
      return (await tx.update('customer', { where: { id: { _eq: to } }, _inc: { balance: amount } })) === 1
    },
  },
}
const { data, post } = await openShop({ spread: true, procedures })

const everything = () =>
  data(`{
    customer(order_by: { id: asc }) { id name state balance }
    invoice(order_by: { id: asc }) { id total note }
    line(order_by: { id: asc }) { id qty }
  }`)
const balanceOf = async (id) => Number((await data(`{ customer_by_pk(id: ${id}) { balance } }`)).customer_by_pk.balance)

async function expectRefusal(code, text, variables?, headers?) {
  const before = await everything()
  const response = await post(text, variables, headers)
  expect([response.code, response.data ?? null]).toEqual([code, null])
  expect(await everything()).toEqual(before)
  return response.errors[0]
}

describe('inserts', () => {
  it('take many rows, and give them back as stored', async () => {
    const objects = [
      { id: 20, name: 'Seat', state: 'GRO', balance: 1.5 },
      { id: 21, name: 'Fiat', state: 'HGO', balance: '2' },
    ]
    const text = `mutation ($objects: [customer_insert_input!]!) {
      insert_customer(objects: $objects) { __typename affected_rows returning { id balance pin } again: returning { id } }
    }`
    expect((await data(text, { objects })).insert_customer).toEqual({
      __typename: 'customer_mutation_response',
      affected_rows: 2,
      returning: [
        { id: 20, balance: '1.50', pin: null },
        { id: 21, balance: '2.00', pin: null },
      ],
      again: [{ id: 20 }, { id: 21 }],
    })
    expect((await data(text, { objects: [] })).insert_customer).toMatchObject({ affected_rows: 0, returning: [] })
  })

  it('shape what they give back by each request’s own variables', async () => {
    const text = `mutation ($id: Int!, $most: Int!, $named: Boolean!) {
      row: insert_invoice_one(object: { id: $id, customer_id: 10, total: 1 }) { ...Owner }
    }
    fragment Owner on invoice { customer { name @include(if: $named) invoices(limit: $most) { id } } }`
    expect((await data(text, { id: 25, most: 1, named: true })).row.customer).toEqual({
      name: 'Nissan',
      invoices: [{ id: 1 }],
    })
    expect((await data(text, { id: 26, most: 2, named: false })).row.customer).toEqual({
      invoices: [{ id: 1 }, { id: 2 }],
    })
  })

  it('nest in both directions', async () => {
    const answer = await data(`mutation {
      insert_invoice_one(object: {
        id: 30, total: 5
        customer: { data: { id: 30, name: "Kia", state: "MRL", balance: 0 } }
        lines: { data: [{ id: 30, item: "cog", qty: 1 }] }
      }) { customer_id customer { name } lines { invoice_id item } }
    }`)
    expect(answer.insert_invoice_one).toEqual({
      customer_id: 30,
      customer: { name: 'Kia' },
      lines: [{ invoice_id: 30, item: 'cog' }],
    })
  })

  it('update, or skip, a row whose key is taken', async () => {
    const upsert = async (rest) => {
      const onConflict = `{ constraint: invoice_pkey ${rest} }`
      const text = `mutation { row: insert_invoice_one(object: { id: 5, total: 8, note: "new" }, on_conflict: ${onConflict}) { total note } }`
      return (await data(text)).row
    }
    expect(await upsert('')).toBeNull()
    expect(await upsert('update_columns: [note], where: { total: { _gt: 100 } }')).toBeNull()
    expect(await upsert('update_columns: [note]')).toEqual({ total: 7, note: 'new' })
  })
})

describe('updates and deletes', () => {
  it('come in every form, each seeing the ones before', async () => {
    const answer = await data(`mutation {
      insert_line(objects: [{ id: 40, invoice_id: 2, item: "pin", qty: 1 }, { id: 41, invoice_id: 2, item: "pin", qty: 2 }]) { affected_rows }
      update_line(where: { item: { _eq: "pin" } }, _inc: { qty: 10 }) { affected_rows }
      update_line_by_pk(pk_columns: { id: 40 }, _set: { item: "peg" }) { item qty invoice { total } }
      missing: update_line_by_pk(pk_columns: { id: 99 }, _set: { item: "peg" }) { id }
      update_line_many(updates: [
        { where: { item: { _eq: "peg" } }, _set: { qty: 0 } }
        { where: { qty: { _eq: 0 } }, _inc: { qty: 3 } }
      ]) { returning { qty } }
      delete_line_by_pk(id: 41) { qty }
      delete_line(where: { invoice: { id: { _eq: 2 } } }) { affected_rows returning { id } }
    }`)
    expect(answer).toEqual({
      insert_line: { affected_rows: 2 },
      update_line: { affected_rows: 2 },
      update_line_by_pk: { item: 'peg', qty: 11, invoice: { total: 250 } },
      missing: null,
      update_line_many: [{ returning: [{ qty: 0 }] }, { returning: [{ qty: 3 }] }],
      delete_line_by_pk: { qty: 12 },
      delete_line: { affected_rows: 1, returning: [{ id: 40 }] },
    })
  })

  it.each([
    ['mutation ($x: Int) { delete_line(where: { id: { _eq: $x } }) { affected_rows } }', {}],
    ['mutation ($x: Int) { delete_line(where: { id: { _eq: $x } }) { affected_rows } }', { x: null }],
    ['mutation ($x: Int_comparison_exp) { delete_line(where: { id: $x }) { affected_rows } }', {}],
    ['mutation ($x: line_bool_exp!) { delete_line(where: $x) { affected_rows } }', { x: { id: {} } }],
    ['mutation ($x: [line_bool_exp!]) { delete_line(where: { _and: $x }) { affected_rows } }', {}],
    [
      'mutation ($x: Int) { update_line(where: { invoice: { id: { _eq: $x } } }, _set: { qty: 0 }) { affected_rows } }',
      {},
    ],
  ])('refuse a filter that has lost its value: %s %j', async (text, variables) => {
    await expectRefusal('BAD_INPUT', text, variables)
  })

  it('leave alone a field whose variable is omitted', async () => {
    const text = `mutation ($note: String) {
      row: update_invoice_by_pk(pk_columns: { id: 3 }, _set: { note: $note, total: 41 }) { note total }
    }`
    expect((await data(text, {})).row).toEqual({ note: 'rush', total: 41 })
    expect((await data(text, { note: null })).row).toEqual({ note: null, total: 41 })
  })
})

describe('one mutation is one transaction', () => {
  const writes = `
    a: update_customer(where: {}, _inc: { balance: 1 }) { affected_rows }
    b: update_invoice(where: {}, _inc: { total: 1 }) { affected_rows }
    c: update_line(where: {}, _inc: { qty: 1 }) { affected_rows }`

  it('so a field that fails undoes those before it, and is named', async () => {
    const error = await expectRefusal(
      'CONSTRAINT_VIOLATION',
      `mutation { ${writes} last: insert_invoice_one(object: { id: 1, total: 0 }) { id } }`,
    )
    expect(error.path).toEqual(['last'])
  })

  it('and so does an unmet @expect', async () => {
    const text = `mutation ($rows: Int!) { ${writes} delete_line_by_pk(id: 99) @expect(rows: $rows) { id } }`
    expect((await expectRefusal('EXPECTATION_FAILED', text, { rows: 1 })).message).toContain('1 row')
    expect((await post(text, { rows: 0 })).errors).toBeUndefined()
  })

  it('refuses an @expect that could never be judged', async () => {
    await expectRefusal('BAD_INPUT', '{ line @expect(rows: 1) { id } }')
    await expectRefusal('BAD_INPUT', 'mutation { delete_line(where: {}) { affected_rows @expect(rows: 1) } }')
  })
})

describe('a procedure', () => {
  it('is a field of the mutation', async () => {
    const [from, to] = [await balanceOf(10), await balanceOf(11)]
    expect(await data('mutation { transfer(from: 10, to: 11, amount: 0.5) }')).toEqual({ transfer: true })
    expect([await balanceOf(10), await balanceOf(11)]).toEqual([from - 0.5, to + 0.5])
  })

  it('changes nothing if it throws', async () => {
    const own = await expectRefusal('BAD_INPUT', 'mutation { transfer(from: 10, to: 0, amount: 1) }')
    expect(own.message).toBe('there is no customer 0')
    const slip = await expectRefusal('INTERNAL', 'mutation { transfer(from: 10, to: -1, amount: 1) }')
    expect(JSON.stringify(slip)).not.toMatch(/\.ts:\d/)
  })
})

describe('an Idempotency-Key', () => {
  const text = `mutation ($by: numeric!) {
    a: update_customer_by_pk(pk_columns: { id: 12 }, _inc: { balance: $by }) { balance }
    b: update_customer_by_pk(pk_columns: { id: 13 }, _inc: { balance: $by }) { balance }
  }`

  it('lets a request take effect once, however often it is sent', async () => {
    const before = await balanceOf(12)
    const once = () => post(text, { by: 5 }, { 'idempotency-key': 'first' })
    const answers = [...(await Promise.all([once(), once(), once()])), await once()]
    expect(answers[0].errors).toBeUndefined()
    expect(new Set(answers.map((answer) => answer.text)).size).toBe(1)
    expect(await balanceOf(12)).toBe(before + 5)
  })

  it('is refused for another request, or when it is empty', async () => {
    await post(text, { by: 1 }, { 'idempotency-key': 'second' })
    await expectRefusal('BAD_INPUT', text, { by: 2 }, { 'idempotency-key': 'second' })
    await expectRefusal('BAD_INPUT', text, { by: 2 }, { 'idempotency-key': '' })
  })

  it('does not hold back a query', async () => {
    const { data } = await post('{ line(limit: 1) { id } }', undefined, { 'idempotency-key': 'first' })
    expect(ids(data.line)).toEqual([1])
  })
})

it("the manual's examples run", async () => {
  const page = readFileSync(new URL('../../docs/graphql.md', import.meta.url), 'utf8')
  const examples = Array.from(page.matchAll(/```graphql\n(.*?)```/gs), ([, text]) => text)
  expect(examples.length).toBeGreaterThan(2)
  for (const text of examples) expect(Object.values(await data(text, { state: 'HGO' })).flat()).not.toEqual([])
})
