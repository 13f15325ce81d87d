import { getIntrospectionQuery } from 'graphql'
import { describe, expect, it, vi } from 'vitest'
import { asAdmin, auth, bearer, ids, openShop } from '../graphql/shop.ts'

const ownState = { state: { _eq: { $claim: 'state' } } }
const ownCustomer = { customer: ownState }
const invoiceFields = ['id', 'customer_id', 'total']
const access = {
  customer: {
    clerk: {
      select: { fields: ['id', 'name', 'state'], where: ownState },
      insert: { fields: ['id', 'name', 'state', 'balance'], where: ownState },
      update: { fields: ['name', 'state'], where: ownState },
    },
    applicant: { insert: { fields: ['id', 'name', 'state', 'balance'] } },
    outsider: { select: { fields: ['id'], where: { _not: ownState } } },
  },
  invoice: {
    clerk: {
      select: { fields: invoiceFields, where: { total: { _lt: 200 } } },
      insert: { fields: invoiceFields, where: { total: { _lt: 1000 } } },
      update: { fields: ['total'], where: ownCustomer },
      delete: { where: ownCustomer },
    },
  },
}
const procedures = {
  whoami: {
    args: {},
    returns: 'string',
    roles: ['clerk'],
    run: (_tx, _args, { role, claims }) => `${role} ${claims.sub}`,
  },
  audit: { args: {}, returns: 'boolean', run: () => true },
}
const shop = await openShop({ spread: true, access, procedures, auth })

const as = (claims) => async (text, variables?, headers?) =>
  shop.post(text, variables, { ...(await bearer(claims)), ...headers })
const clerk = as({ role: 'clerk', sub: 'u1', state: 'HGO' })
const otherClerk = as({ role: 'clerk', sub: 'u2', state: 'GRO' })

const everything = () =>
  shop.data('{ customer(order_by: { id: asc }) { id name state } invoice(order_by: { id: asc }) { id total } }')

async function unchangedBy(text) {
  const before = await everything()
  const response = await clerk(text)
  expect(await everything()).toEqual(before)
  return response
}

describe("a role's schema", () => {
  it('names nothing that is not granted', async () => {
    const { text } = await clerk(getIntrospectionQuery({ descriptions: false }))
    expect(text).toContain('"update_customer_by_pk"')
    expect(text).not.toMatch(/"(?:pin|note|line\w*|delete_customer\w*|audit)"/)
  })

  it.each([
    '{ customer { pin } }',
    '{ customer(where: { pin: { _like: "p%" } }) { id } }',
    '{ customer(order_by: { pin: asc }) { id } }',
    '{ customer(distinct_on: pin) { id } }',
    '{ customer_aggregate { aggregate { count(columns: pin) } } }',
    '{ customer_aggregate { aggregate { max { pin } } } }',
    '{ invoice_groups { key { customer { pin } } } }',
    '{ invoice(where: { customer: { pin: { _is_null: true } } }) { id } }',
    'mutation { update_customer(where: {}, _set: { pin: "x" }) { affected_rows } }',
    'mutation { update_customer(where: {}, _set: { name: "x" }) { returning { pin } } }',
    'mutation { insert_customer(objects: [], on_conflict: { constraint: customer_pkey, update_columns: [pin] }) { affected_rows } }',
  ])('treats a hidden field as one that does not exist: %s', async (text) => {
    const [hidden, absent] = [await unchangedBy(text), await clerk(text.replace('pin', 'pim'))]
    expect(hidden.code).toBe('BAD_INPUT')
    expect(hidden.text.replaceAll('pin', 'pim')).toBe(absent.text)
    expect(absent.text).not.toContain('pin')
  })

  it('has the procedures that name the role', async () => {
    expect((await clerk('mutation { whoami }')).data).toEqual({ whoami: 'clerk u1' })
    expect((await clerk('mutation { audit }')).code).toBe('BAD_INPUT')
  })
})

describe('callers who send the same text', () => {
  it('each see their own rows; a claim that is missing or unfit matches nothing', async () => {
    const text = '{ customer(order_by: { id: asc }) { id } }'
    const seen = async (claims) => ids((await as(claims)(text)).data.customer)
    for (const _ of ['first', 'again']) {
      expect(ids((await shop.post(text, {}, asAdmin)).data.customer)).toEqual([10, 11, 12, 13, 14])
      expect(await seen({ role: 'clerk' })).toEqual([])
      expect(await seen({ role: 'clerk', state: 'HGO' })).toEqual([10, 13])
      expect(await seen({ role: 'clerk', state: 'GRO' })).toEqual([12, 14])
      for (const state of [null, { $ne: null }, { _neq: '' }, ['HGO'], true, "' or ''='"]) {
        expect(await seen({ role: 'clerk', state })).toEqual([])
      }
      expect(await seen({ role: 'outsider', state: 'HGO' })).toEqual([11, 12, 14])
      expect(await seen({ role: 'outsider' })).toEqual([])
    }
  })

  it('ask only the fragments that their filter allows', async () => {
    const { engine } = shop.internals
    const read = vi.spyOn(engine, 'read')
    await otherClerk('{ customer { name } }')
    const [prepared, params] = read.mock.lastCall
    read.mockRestore()
    const { sources } = (await engine.read(prepared, params, { analyze: true })).explanation
    expect([sources.north?.statements ?? 0, sources.south]).toEqual([0, { statements: 1, rows: 2 }])
  })

  it('are each given back their own rows by a write', async () => {
    const text = `mutation ($id: Int!) {
      row: insert_invoice_one(object: { id: $id, customer_id: 12, total: 1 }) { customer { name } }
    }`
    expect((await otherClerk(text, { id: 40 })).data.row).toEqual({ customer: { name: 'Chrysler' } })
    expect((await clerk(text, { id: 41 })).data.row).toEqual({ customer: null })
    expect((await as({ role: 'clerk' })(text, { id: 42 })).data.row).toEqual({ customer: null })
  })

  it('do not share an idempotency key, though one caller keeps it across tokens', async () => {
    const text = 'mutation { whoami update_invoice_by_pk(pk_columns: { id: 1 }, _inc: { total: 1 }) { total } }'
    const key = { 'idempotency-key': 'shared' }
    const first = await clerk(text, {}, key)
    expect(first.data).toEqual({ whoami: 'clerk u1', update_invoice_by_pk: { total: 101 } })
    expect((await otherClerk(text, {}, key)).data).toEqual({ whoami: 'clerk u2', update_invoice_by_pk: null })
    expect((await as({ role: 'clerk', sub: 'u1', state: 'HGO', jti: 'renewed' })(text, {}, key)).text).toBe(first.text)
  })
})

describe("a role's writes", () => {
  it('need no right to read', async () => {
    const applicant = as({ role: 'applicant' })
    const insert = (result) =>
      `mutation { insert_customer(objects: { id: 80, name: "x", state: "QRO", balance: 0 }) { ${result} } }`
    expect((await applicant(insert('returning { id }'))).code).toBe('BAD_INPUT')
    expect((await applicant(insert('affected_rows'))).data).toEqual({ insert_customer: { affected_rows: 1 } })
    expect((await applicant('{ customer { id } }')).code).toBe('BAD_INPUT')
  })

  it.each([
    'update_customer(where: { id: { _eq: 11 } }, _set: { name: "x" })',
    'update_invoice(where: { id: { _eq: 3 } }, _set: { total: 1 })',
    'delete_invoice(where: { id: { _in: [3, 5] } })',
    'delete_invoice(where: { total: { _eq: 250 } })',
    `insert_invoice(objects: { id: 3, customer_id: 10, total: 1 },
      on_conflict: { constraint: invoice_pkey, update_columns: [total] })`,
  ])('do not reach rows that are not its own, or that it cannot see: %s', async (field) => {
    expect((await unchangedBy(`mutation { done: ${field} { affected_rows } }`)).json).toEqual({
      data: { done: { affected_rows: 0 } },
    })
  })

  it.each([
    'insert_customer(objects: { id: 50, name: "x", state: "GRO", balance: 0 })',
    'update_customer(where: { id: { _eq: 10 } }, _set: { state: "GRO" })',
    'insert_customer(objects: { id: 50, name: "x", state: "HGO", balance: 0, invoices: { data: { id: 50, total: 5000 } } })',
    'insert_invoice(objects: { id: 50, total: 1, customer: { data: { id: 50, name: "x", state: "GRO", balance: 0 } } })',
  ])('cannot leave a row outside its filter: %s', async (field) => {
    expect((await unchangedBy(`mutation { ${field} { affected_rows } }`)).code).toBe('FORBIDDEN')
  })

  it("cannot take over another's row by an upsert", async () => {
    const { data } = await unchangedBy(`mutation {
      row: insert_customer_one(
        object: { id: 11, name: "x", state: "HGO", balance: 0 }
        on_conflict: { constraint: customer_pkey, update_columns: [name, state] }
      ) { name }
    }`)
    expect(data?.row ?? null).toBeNull()
  })

  it('give back only the rows that it may read', async () => {
    const { data } = await clerk(`mutation {
      insert_invoice(objects: [{ id: 60, customer_id: 11, total: 5 }, { id: 61, customer_id: 10, total: 500 }]) {
        affected_rows returning { id customer { name } }
      }
    }`)
    expect(data.insert_invoice).toEqual({ affected_rows: 2, returning: [{ id: 60, customer: null }] })
  })
})

it('an error tells a role nothing that is stored', async () => {
  await shop.databases.books.sql("insert into invoice values (70, 'confidential', 1, null)")
  const text = '{ invoice_by_pk(id: 70) { customer_id } }'
  expect((await shop.post(text, {}, asAdmin)).text).toContain('confidential')
  const response = await clerk(text)
  expect([response.code, response.text.includes('confidential')]).toEqual(['BAD_SOURCE_VALUE', false])
})
