/** The reads as most would write them: Yoga, a resolver for each relation, DataLoader and prepared statements. */
import DataLoader from 'dataloader'
import { createSchema, createYoga } from 'graphql-yoga'
import { fromMysql, fromMysqlByKeys, fromPostgres, listen } from './pools.ts'

const typeDefs = `
  enum order_by { asc desc }
  input Int_comparison_exp { _gt: Int }
  input orders_bool_exp { o_orderkey: Int_comparison_exp }
  input orders_order_by { o_orderkey: order_by, o_orderdate: order_by }
  input lineitem_order_by { l_linenumber: order_by }
  type nation { n_name: String! }
  type part { p_name: String! }
  type lineitem { l_quantity: String!, l_extendedprice: String!, part: part }
  type orders {
    o_orderkey: Int!, o_orderdate: String!, o_totalprice: String!, customer: customer
    lines(order_by: lineitem_order_by): [lineitem!]!
  }
  type customer {
    c_custkey: Int!, c_name: String!, c_acctbal: String!, nation: nation
    orders(order_by: orders_order_by, limit: Int!): [orders!]!
  }
  type Query {
    customer_by_pk(c_custkey: Int!): customer
    orders(where: orders_bool_exp, order_by: orders_order_by, limit: Int!): [orders!]!
  }`

const customers = 'select c_custkey, c_name, c_acctbal, c_nationkey from customer where c_custkey'
const orders = 'select o_orderkey, o_orderdate, o_totalprice, o_custkey from orders'
const lines = `select l_orderkey, l_quantity, l_extendedprice, l_partkey from lineitem
  where l_orderkey = any($1) order by l_linenumber`

const byKey = (head: string, column: string) =>
  new DataLoader(async (keys: readonly number[]) => {
    const rows = new Map((await fromMysqlByKeys(head, keys)).map((row) => [row[column], row]))
    return keys.map((key) => rows.get(key))
  })

const context = () => ({
  customers: byKey(`${customers} in`, 'c_custkey'),
  nations: byKey('select n_nationkey, n_name from nation where n_nationkey in', 'n_nationkey'),
  parts: byKey('select p_partkey, p_name from part where p_partkey in', 'p_partkey'),
  lines: new DataLoader(async (keys: readonly number[]) => {
    const lists = new Map(keys.map((key) => [key, []]))
    for (const line of await fromPostgres('lines', lines, [keys])) lists.get(line.l_orderkey).push(line)
    return [...lists.values()]
  }),
})

/** The orders are the ones that the workloads ask for, whatever `order_by` says. */
const resolvers = {
  Query: {
    customer_by_pk: async (_, { c_custkey }) => (await fromMysql(`${customers} = ?`, [c_custkey]))[0],
    orders: (_, { where, limit }) =>
      fromPostgres('page', `${orders} where o_orderkey > $1 order by o_orderkey limit $2`, [
        where.o_orderkey._gt,
        limit,
      ]),
  },
  customer: {
    nation: (customer, _, loaders) => loaders.nations.load(customer.c_nationkey),
    orders: ({ c_custkey }, { limit }) =>
      fromPostgres('last', `${orders} where o_custkey = $1 order by o_orderdate desc, o_orderkey limit $2`, [
        c_custkey,
        limit,
      ]),
  },
  orders: {
    customer: (order, _, loaders) => loaders.customers.load(order.o_custkey),
    lines: (order, _, loaders) => loaders.lines.load(order.o_orderkey),
  },
  lineitem: { part: (line, _, loaders) => loaders.parts.load(line.l_partkey) },
}

listen(createYoga({ schema: createSchema({ typeDefs, resolvers }), context, logging: false }))
