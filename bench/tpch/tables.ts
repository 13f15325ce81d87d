/** TPC-H's tables: `orders` and `lineitem` in PostgreSQL, the rest in MariaDB. */
const money = 'decimal(15,2)'
const text = (length: number) => `varchar(${length})`

export interface Table {
  readonly source: 'postgres' | 'mysql'
  readonly key: readonly string[]
  /** The foreign keys that the key's own index does not serve. */
  readonly indexed: readonly string[]
  readonly columns: Readonly<Record<string, string>>
}

export const tables: Readonly<Record<string, Table>> = {
  region: {
    source: 'mysql',
    key: ['r_regionkey'],
    indexed: [],
    columns: { r_regionkey: 'int', r_name: text(25), r_comment: text(152) },
  },
  nation: {
    source: 'mysql',
    key: ['n_nationkey'],
    indexed: ['n_regionkey'],
    columns: { n_nationkey: 'int', n_name: text(25), n_regionkey: 'int', n_comment: text(152) },
  },
  supplier: {
    source: 'mysql',
    key: ['s_suppkey'],
    indexed: ['s_nationkey'],
    columns: {
      s_suppkey: 'int',
      s_name: text(25),
      s_address: text(40),
      s_nationkey: 'int',
      s_phone: text(15),
      s_acctbal: money,
      s_comment: text(101),
    },
  },
  customer: {
    source: 'mysql',
    key: ['c_custkey'],
    indexed: ['c_nationkey'],
    columns: {
      c_custkey: 'int',
      c_name: text(25),
      c_address: text(40),
      c_nationkey: 'int',
      c_phone: text(15),
      c_acctbal: money,
      c_mktsegment: text(10),
      c_comment: text(117),
    },
  },
  part: {
    source: 'mysql',
    key: ['p_partkey'],
    indexed: [],
    columns: {
      p_partkey: 'int',
      p_name: text(55),
      p_mfgr: text(25),
      p_brand: text(10),
      p_type: text(25),
      p_size: 'int',
      p_container: text(10),
      p_retailprice: money,
      p_comment: text(23),
    },
  },
  partsupp: {
    source: 'mysql',
    key: ['ps_partkey', 'ps_suppkey'],
    indexed: ['ps_suppkey'],
    columns: { ps_partkey: 'int', ps_suppkey: 'int', ps_availqty: 'int', ps_supplycost: money, ps_comment: text(199) },
  },
  orders: {
    source: 'postgres',
    key: ['o_orderkey'],
    indexed: ['o_custkey'],
    columns: {
      o_orderkey: 'int',
      o_custkey: 'int',
      o_orderstatus: text(1),
      o_totalprice: money,
      o_orderdate: 'date',
      o_orderpriority: text(15),
      o_clerk: text(15),
      o_shippriority: 'int',
      o_comment: text(79),
    },
  },
  lineitem: {
    source: 'postgres',
    key: ['l_orderkey', 'l_linenumber'],
    indexed: ['l_partkey', 'l_suppkey'],
    columns: {
      l_orderkey: 'int',
      l_partkey: 'int',
      l_suppkey: 'int',
      l_linenumber: 'int',
      l_quantity: money,
      l_extendedprice: money,
      l_discount: money,
      l_tax: money,
      l_returnflag: text(1),
      l_linestatus: text(1),
      l_shipdate: 'date',
      l_commitdate: 'date',
      l_receiptdate: 'date',
      l_shipinstruct: text(25),
      l_shipmode: text(10),
      l_comment: text(44),
    },
  },
}
