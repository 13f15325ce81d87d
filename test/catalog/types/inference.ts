/** Compiled, never run. Each `@ts-expect-error` fails the compilation if its line is accepted. */
import { defineFederation, type FederationConfig } from '../../../src/catalog/config/define.ts'
import type { EntityRow, SchemaOf, Tx } from '../../../src/catalog/config/typing.ts'

type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false
const same = <A, B>(_proof: Same<A, B>): void => {}

const config = defineFederation({
  sources: { north: { url: 'sqlite:./north.db' } },
  procedures: {
    charge: {
      args: { id: 'int', amount: 'numeric' },
      returns: 'boolean',
      run: async (tx, args) => {
        same<typeof args, { id: number; amount: string }>(true)
        // @ts-expect-error no such field
        await tx.find('customer', { where: { nmae: { _eq: 'x' } } })
        return (await tx.update('customer', { where: { id: { _eq: args.id } }, _inc: { balance: args.amount } })) === 1
      },
    },
  },
  entities: {
    customer: {
      key: ['id'],
      fields: {
        id: { type: 'int', generated: true },
        name: 'string',
        tier: { type: 'string', values: ['gold', 'tin'], default: 'tin' },
        balance: { type: 'numeric', scale: 2 },
        due: 'date?',
      },
      from: {
        union: [{ source: 'north', table: 'a', columns: { name: { read: (local) => String(local) } } }],
      },
      relations: { invoices: { many: 'invoice', on: { id: 'customer_id' } } },
      rules: {
        stays: { transition: (before, after) => before.name.length <= after.name.length },
        few: { assert: async (tx) => (await tx.find('invoice', { fields: ['total'] })).length < 9 },
      },
    },
    invoice: {
      key: ['id'],
      fields: { id: 'bigint', customer_id: 'int', total: 'float' },
      from: { source: 'north', table: 'b' },
      relations: { customer: { one: 'customer', on: { customer_id: 'id' }, enforce: true, onDelete: 'cascade' } },
    },
    note: { key: ['id'], fields: { id: 'uuid' }, from: { source: 'north', table: 'c' } },
  },
})

export const plain: FederationConfig = config

type Schema = SchemaOf<typeof config>
type Customer = { id: number; name: string; tier: 'gold' | 'tin'; balance: string; due: string | null }
same<EntityRow<Schema, 'customer'>, Customer>(true)

export async function typed(tx: Tx<Schema>) {
  const all = await tx.find('customer', {
    where: {
      _or: [{ name: { _like: 'a%' } }, { invoices: { customer: { balance: { _gt: 5 } } } }],
      invoices_aggregate: { count: { predicate: { _gt: 1 } } },
    },
    order_by: [{ due: 'desc_nulls_last' }, { invoices_aggregate: { sum: { total: 'asc' } } }],
    lock: 'update',
  })
  same<typeof all, Customer[]>(true)
  const some = await tx.find('invoice', { fields: ['id', 'total'], order_by: { customer: { name: 'asc' } } })
  same<typeof some, { id: string; total: number }[]>(true)
  const one = await tx.get('customer', { id: 1 })
  same<typeof one, Customer | null>(true)
  await tx.find('note', { where: { id: { _eq: 'x' } } })
  await tx.insert('customer', [{ name: 'a', balance: 1, invoices: { data: [{ id: 1n, total: 2 }] } }])
  await tx.insert('invoice', [{ id: 1, total: 2, customer: { data: { name: 'a', balance: '1' } } }])

  // @ts-expect-error no such entity
  await tx.find('custmer')
  // @ts-expect-error no such field
  await tx.find('customer', { fields: ['nmae'] })
  // @ts-expect-error no such field
  await tx.find('customer', { where: { id: { _eq: 1 }, nmae: { _eq: 'a' } } })
  // @ts-expect-error no such field behind a relation
  await tx.find('customer', { where: { invoices: { totl: { _eq: 1 } } } })
  // @ts-expect-error no such field, in an entity without relations
  await tx.find('note', { where: { idd: { _eq: 'x' } } })
  // @ts-expect-error no such field
  await tx.find('customer', { order_by: { nmae: 'asc' } })
  // @ts-expect-error text for a number
  await tx.find('customer', { where: { id: { _eq: '1' } } })
  // @ts-expect-error a pattern for a number
  await tx.find('customer', { where: { id: { _like: '1%' } } })
  // @ts-expect-error not the key
  await tx.get('customer', { name: 'a' })
  // @ts-expect-error the name is required
  await tx.insert('customer', [{ balance: 1 }])
  // @ts-expect-error not among the values
  await tx.update('customer', { where: {}, _set: { tier: 'lead' } })
  // @ts-expect-error text cannot be incremented
  await tx.update('customer', { where: {}, _inc: { name: 'a' } })
}

export async function untyped(tx: Tx<SchemaOf<string>>) {
  const rows = await tx.find('anything', { where: { at: { all: 1 } }, fields: ['x'] })
  same<typeof rows, Record<string, unknown>[]>(true)
}

const widened = { entities: { a: { key: ['id'], fields: { id: 'int' } } } }
same<Tx<SchemaOf<typeof widened>>, Tx>(true)
same<Tx<SchemaOf<ReturnType<typeof JSON.parse>>>, Tx>(true)

defineFederation({
  sources: {},
  // @ts-expect-error no such type
  entities: { a: { key: ['id'], fields: { id: 'integer' }, from: { source: 's', table: 't' } } },
})
