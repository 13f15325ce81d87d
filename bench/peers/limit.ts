/** The reads with no GraphQL at all: node:http, and the fewest prepared statements that give each answer. */
import { fromMysql, fromMysqlByKeys, fromPostgres, listen } from './pools.ts'

const withNation =
  'select c_custkey, c_name, n_name from customer join nation on n_nationkey = c_nationkey where c_custkey'

const lastOrders = `select o_orderkey, o_orderdate, o_totalprice, l_quantity, l_extendedprice, l_partkey
  from (select o_orderkey, o_orderdate, o_totalprice from orders where o_custkey = $1
        order by o_orderdate desc, o_orderkey limit 5) as latest
  join lineitem on l_orderkey = o_orderkey order by o_orderdate desc, o_orderkey, l_linenumber`

const page = `select o_orderkey, o_orderdate, o_totalprice, o_custkey from orders
  where o_orderkey > $1 order by o_orderkey limit 100`

const operations = {
  async Customer({ id }) {
    const [customer] = await fromMysql('select c_custkey, c_name, c_acctbal from customer where c_custkey = ?', [id])
    return { customer_by_pk: customer ?? null }
  },

  async History({ id }) {
    const [[customer], lines] = await Promise.all([
      fromMysql(`${withNation} = ?`, [id]),
      fromPostgres('last', lastOrders, [id]),
    ])
    if (!customer) return { customer_by_pk: null }
    const partKeys = lines.map((line) => line.l_partkey)
    const parts = await fromMysqlByKeys('select p_partkey, p_name from part where p_partkey in', partKeys)
    const names = new Map(parts.map((part) => [part.p_partkey, part.p_name]))
    const orders = []
    for (const { o_orderkey, o_orderdate, o_totalprice, l_quantity, l_extendedprice, l_partkey } of lines) {
      if (orders.at(-1)?.o_orderkey !== o_orderkey) orders.push({ o_orderkey, o_orderdate, o_totalprice, lines: [] })
      orders.at(-1).lines.push({ l_quantity, l_extendedprice, part: { p_name: names.get(l_partkey) } })
    }
    return { customer_by_pk: { c_name: customer.c_name, nation: { n_name: customer.n_name }, orders } }
  },

  async Page({ after }) {
    const orders = await fromPostgres('page', page, [after])
    const found = await fromMysqlByKeys(
      `${withNation} in`,
      orders.map((order) => order.o_custkey),
    )
    const customers = new Map(found.map(({ c_custkey, c_name, n_name }) => [c_custkey, { c_name, nation: { n_name } }]))
    return {
      orders: orders.map(({ o_orderkey, o_orderdate, o_totalprice, o_custkey }) => ({
        o_orderkey,
        o_orderdate,
        o_totalprice,
        customer: customers.get(o_custkey),
      })),
    }
  },
}

listen((request, response) => {
  let text = ''
  request.on('data', (chunk) => {
    text += chunk
  })
  request.on('end', async () => {
    const { operationName, variables } = JSON.parse(text)
    const body = JSON.stringify({ data: await operations[operationName](variables) })
    response.writeHead(200, { 'content-type': 'application/json', 'content-length': Buffer.byteLength(body) }).end(body)
  })
})
