import type { Workload } from '../harness/wrk.ts'

const customersPerScale = 150_000
/** Order keys are sparse: 8 of every 32 are used. */
const orderKeysPerScale = 6_000_000

export function readWorkloads(scale: number): Workload[] {
  const byCustomer = { variables: { id: '$id' }, ranges: { id: [1, customersPerScale * scale] } } as const
  return [
    {
      title: 'a customer by key',
      operationName: 'Customer',
      query: 'query Customer($id: Int!) { customer_by_pk(c_custkey: $id) { c_custkey c_name c_acctbal } }',
      ...byCustomer,
    },
    {
      title: 'a customer with 5 orders, lines and parts',
      operationName: 'History',
      query: `query History($id: Int!) { customer_by_pk(c_custkey: $id) { c_name nation { n_name }
        orders(order_by: { o_orderdate: desc }, limit: 5) { o_orderkey o_orderdate o_totalprice
          lines(order_by: { l_linenumber: asc }) { l_quantity l_extendedprice part { p_name } } } } }`,
      ...byCustomer,
    },
    {
      title: '100 orders with customer and nation',
      operationName: 'Page',
      query: `query Page($after: Int!) {
        orders(where: { o_orderkey: { _gt: $after } }, order_by: { o_orderkey: asc }, limit: 100) {
          o_orderkey o_orderdate o_totalprice customer { c_name nation { n_name } } } }`,
      variables: { after: '$after' },
      ranges: { after: [0, orderKeysPerScale * scale - 1000] },
    },
  ]
}
