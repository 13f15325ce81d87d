/** Reports that span both sources. The values of each GraphQL answer, in order, are those of the SQL's rows. */
export interface Report {
  readonly title: string
  readonly graphql: string
  /** Each table is in braces, for the peer to put its own name there. */
  readonly sql: string
}

export const reports: readonly Report[] = [
  {
    title: 'order totals by nation',
    graphql: `{ orders_groups(order_by: { key: { customer: { nation: { n_name: asc } } } }) {
      key { customer { nation { n_name } } } aggregate { count sum { o_totalprice } } } }`,
    sql: `select n_name, count(*), sum(o_totalprice) from {orders} join {customer} on c_custkey = o_custkey
      join {nation} on n_nationkey = c_nationkey group by n_name order by n_name`,
  },
  {
    title: 'all line totals by brand',
    graphql: `{ lineitem_groups(order_by: { key: { part: { p_brand: asc } } }) {
      key { part { p_brand } } aggregate { sum { l_extendedprice } } } }`,
    sql: `select p_brand, sum(l_extendedprice) from {lineitem} join {part} on p_partkey = l_partkey
      group by p_brand order by p_brand`,
  },
  {
    title: 'top 10 orders of a segment',
    graphql: `{ orders(where: { customer: { c_mktsegment: { _eq: "BUILDING" } } }, order_by: { o_totalprice: desc }, limit: 10) {
      o_orderkey o_totalprice customer { c_name } } }`,
    sql: `select o_orderkey, o_totalprice, c_name from {orders} join {customer} on c_custkey = o_custkey
      where c_mktsegment = 'BUILDING' order by o_totalprice desc, o_orderkey limit 10`,
  },
  {
    title: 'sales of a few parts in a year',
    graphql: `{ lineitem_aggregate(where: { part: { p_type: { _eq: "ECONOMY ANODIZED STEEL" } },
        order: { o_orderdate: { _gte: "1995-01-01", _lt: "1996-01-01" } } }) {
      aggregate { count sum { l_extendedprice } } } }`,
    sql: `select count(*), sum(l_extendedprice) from {lineitem} join {part} on p_partkey = l_partkey
      join {orders} on o_orderkey = l_orderkey
      where p_type = 'ECONOMY ANODIZED STEEL' and o_orderdate >= date '1995-01-01' and o_orderdate < date '1996-01-01'`,
  },
  {
    title: "one nation's supplies by ship mode",
    graphql: `{ lineitem_groups(where: { supplier: { nation: { n_name: { _eq: "GERMANY" } } } },
        order_by: { key: { l_shipmode: asc } }) { key { l_shipmode } aggregate { sum { l_quantity } } } }`,
    sql: `select l_shipmode, sum(l_quantity) from {lineitem} join {supplier} on s_suppkey = l_suppkey
      join {nation} on n_nationkey = s_nationkey where n_name = 'GERMANY' group by l_shipmode order by l_shipmode`,
  },
  {
    title: 'customers with no order',
    graphql: `{ customer_aggregate(where: { _not: { orders: {} } }) { aggregate { count sum { c_acctbal } } } }`,
    sql: `select count(*), sum(c_acctbal) from {customer}
      where not exists (select 1 from {orders} where o_custkey = c_custkey)`,
  },
  {
    title: 'top 10 customers by order total',
    graphql: `{ customer(order_by: { orders_aggregate: { sum: { o_totalprice: desc_nulls_last } } }, limit: 10) {
      c_name orders_aggregate { aggregate { sum { o_totalprice } } } } }`,
    sql: `select c_name, sum(o_totalprice) as total from {customer} join {orders} on o_custkey = c_custkey
      group by c_custkey, c_name order by total desc, c_custkey limit 10`,
  },
]

/** Every value in an answer, in order. Numbers compare as numbers, however a driver spells them. */
export function valuesOf(answer: unknown): unknown[] {
  if (typeof answer === 'object' && answer !== null) return Object.values(answer).flatMap(valuesOf)
  return [typeof answer === 'string' && /^-?[\d.]+$/.test(answer) ? Number(answer) : answer]
}
