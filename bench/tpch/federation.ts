import type { Urls } from '../harness/sql.ts'
import { tables } from './tables.ts'

const relations = {
  nation: { region: { one: 'region', on: { n_regionkey: 'r_regionkey' } } },
  supplier: {
    nation: { one: 'nation', on: { s_nationkey: 'n_nationkey' } },
    lines: { many: 'lineitem', on: { s_suppkey: 'l_suppkey' } },
  },
  customer: {
    nation: { one: 'nation', on: { c_nationkey: 'n_nationkey' } },
    orders: { many: 'orders', on: { c_custkey: 'o_custkey' } },
  },
  part: { lines: { many: 'lineitem', on: { p_partkey: 'l_partkey' } } },
  orders: {
    customer: { one: 'customer', on: { o_custkey: 'c_custkey' } },
    lines: { many: 'lineitem', on: { o_orderkey: 'l_orderkey' } },
  },
  lineitem: {
    order: { one: 'orders', on: { l_orderkey: 'o_orderkey' } },
    part: { one: 'part', on: { l_partkey: 'p_partkey' } },
    supplier: { one: 'supplier', on: { l_suppkey: 's_suppkey' } },
  },
}

function fieldType(column: string) {
  if (column.startsWith('decimal')) return { type: 'numeric', scale: 2 }
  return column.startsWith('varchar') ? 'string' : column
}

/** A federation over what `loadTpch` made. Entities and fields are named as the tables and columns are. */
export function tpchFederation({ postgres, mysql }: Urls) {
  const entities = Object.entries(tables).map(([table, { source, key, columns }]) => {
    const fields = Object.fromEntries(Object.entries(columns).map(([name, type]) => [name, fieldType(type)]))
    return [table, { key, fields, from: { source, table }, relations: relations[table] ?? {} }]
  })
  return { sources: { postgres: { url: postgres }, mysql: { url: mysql } }, entities: Object.fromEntries(entities) }
}
