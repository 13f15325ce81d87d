/** Requests to the shop, each with the plain SQL that lists the values of its answer in the same order. */
const sales = 'sale s left join customer c on c.id = s.customer_id left join region r on r.id = c.region_id'

export const questions = {
  'a row by key, with the rows that it refers to': [
    '{ sale_by_pk(id: 2000) { total customer { name tier region { name } } product { name price } } }',
    `select total, c.name n, tier, r.name m, p.name, price from ${sales} join product p on p.id = product_id where s.id = 2000`,
  ],
  'a page in an order': [
    '{ sale(order_by: [{ note: desc }, { total: asc }], limit: 7, offset: 745) { id note } }',
    'select id, note from sale order by note desc nulls first, total, id limit 7 offset 745',
  ],
  'an offset alone': ['{ customer(offset: 395) { id tier } }', 'select id, tier from customer where id > 395'],
  'a page with fields of both vertical parts, under a remote filter': [
    '{ customer(where: { region: { name: { _neq: "east" } } }, order_by: { name: asc }, limit: 3) { name tier } }',
    `select c.name, tier from customer c join region r on r.id = region_id where r.name <> 'east' order by 1 limit 3`,
  ],
  'a filter over both vertical parts': [
    '{ customer(where: { _or: [{ name: { _like: "c1_" } }, { credit: { _is_null: true }, tier: { _eq: "gold" } }] }, order_by: { name: asc }) { id } }',
    `select id from customer where name like 'c1_' or credit is null and tier = 'gold' order by name`,
  ],
  'the last sales of each customer': [
    '{ customer(where: { id: { _in: [2, 5, 26, 171] } }, order_by: { id: asc }) { sales(order_by: { day: desc }, limit: 2, offset: 1) { id } } }',
    `select id from (select *, row_number() over (partition by customer_id order by day desc, id) n from sale)
     where customer_id in (2, 5, 26, 171) and n in (2, 3) order by customer_id, n`,
  ],
  'the last sales of one customer': [
    '{ customer_by_pk(id: 5) { sales(order_by: { day: desc }, limit: 3) { id product { name } } } }',
    'select s.id, name from sale s join product p on p.id = product_id where customer_id = 5 order by day desc, s.id limit 3',
  ],
  'the children of very many parents': [
    '{ customer(order_by: { id: asc }) { sales_aggregate { aggregate { count sum { total } } } } }',
    'select count(s.id), sum(total) from customer c left join sale s on c.id = customer_id group by c.id order by c.id',
  ],
  'the first row of each kind': [
    '{ sale(distinct_on: [product_id], order_by: [{ product_id: asc }, { total: desc }], limit: 5) { id } }',
    `select id from (select *, row_number() over (partition by product_id order by total desc, id) n from sale)
     where n = 1 order by product_id limit 5`,
  ],
  'totals of everything': [
    '{ sale_aggregate { aggregate { count n: count(columns: [note]) d: count(columns: [note], distinct: true) sum { total } avg { product_id } min { day } max { note } } } }',
    'select count(*), count(note), count(distinct note), sum(total), avg(product_id), min(day), max(note) from sale',
  ],
  'totals of nothing': [
    '{ sale_aggregate(where: { total: { _lt: 0 } }) { aggregate { count sum { total } max { day } } nodes { id } } }',
    'select count(*), sum(total), max(day) from sale where total < 0',
  ],
  'totals of a page': [
    '{ sale_aggregate(order_by: { total: desc }, limit: 10) { aggregate { sum { total } } } }',
    'select sum(total) from (select total from sale order by total desc limit 10)',
  ],
  'totals grouped by a field two relations away': [
    '{ sale_groups(order_by: { key: { customer: { region: { name: asc } } } }) { key { customer { region { name } } } aggregate { count sum { total } } } }',
    `select r.name, count(*), sum(total) from ${sales} group by 1 order by 1 nulls last`,
  ],
  'the largest groups that pass a test': [
    '{ sale_groups(having: { aggregate: { count: { _gt: 14 } } }, order_by: { aggregate: { sum: { total: desc } } }, limit: 4) { key { customer_id } aggregate { count } } }',
    'select customer_id, count(*) from sale group by 1 having count(*) > 14 order by sum(total) desc, 1 limit 4',
  ],
  'distinct values within groups of a remote field': [
    '{ sale_groups(order_by: { key: { customer: { tier: asc } } }) { key { customer { tier } } aggregate { count(columns: [product_id], distinct: true) } } }',
    `select tier, count(distinct product_id) from ${sales} group by 1 order by 1 nulls last`,
  ],
  'a sum under a selective remote filter': [
    '{ sale_aggregate(where: { customer: { tier: { _eq: "gold" } } }) { aggregate { count sum { total } } } }',
    `select count(*), sum(total) from ${sales} where tier = 'gold'`,
  ],
  'the top rows under a loose remote filter': [
    '{ sale(where: { customer: { tier: { _neq: "gold" } } }, order_by: { total: desc }, limit: 5) { id } }',
    `select s.id from ${sales} where tier <> 'gold' order by total desc, s.id limit 5`,
  ],
  'the top rows under a remote filter that keeps fewer than expected': [
    '{ sale(where: { customer: { name: { _nlike: "c__%" } } }, order_by: { total: desc }, limit: 5) { id } }',
    `select s.id from ${sales} where c.name not like 'c__%' order by total desc, s.id limit 5`,
  ],
  'a selective join of three tables': [
    '{ sale(where: { customer: { region: { name: { _eq: "east" } } }, product: { price: { _lt: 2 } }, day: { _gte: "2024-06-01" } }, order_by: { id: asc }) { id } }',
    `select s.id from ${sales} join product p on p.id = product_id
     where r.name = 'east' and price < 2 and day >= '2024-06-01' order by 1`,
  ],
  'rows with no related row': [
    '{ customer_aggregate(where: { _not: { sales: {} } }) { aggregate { count sum { credit } } } }',
    'select count(*), sum(credit) from customer c where not exists (select 1 from sale where customer_id = c.id)',
  ],
  'rows whose reference is null or leads nowhere': [
    '{ sale(where: { _not: { customer: {} } }, order_by: { id: desc }, limit: 6) { id customer { name } } }',
    `select s.id, c.name from ${sales} where c.id is null order by 1 desc limit 6`,
  ],
  'a relation under an or': [
    '{ product(where: { _or: [{ price: { _eq: 4 } }, { sales: { total: { _gt: 998 } } }, { _not: { sales: {} } }] }, order_by: { id: asc }) { id } }',
    `select id from product p where price = 4 or id in (select product_id from sale where total > 998)
     or id not in (select product_id from sale) order by 1`,
  ],
  'a test on a count that none passes too': [
    '{ customer(where: { sales_aggregate: { count: { predicate: { _lt: 9 } } }, id: { _lt: 30 } }, order_by: { id: asc }) { id } }',
    'select id from customer c where id < 30 and (select count(*) from sale where customer_id = c.id) < 9 order by 1',
  ],
  'the top rows by a remote field': [
    '{ sale(order_by: [{ customer: { credit: desc_nulls_last } }, { day: asc }], limit: 5) { id } }',
    `select s.id from ${sales} order by credit desc nulls last, day, s.id limit 5`,
  ],
  'the top rows with ties broken by a remote field': [
    '{ sale(order_by: [{ day: desc }, { customer: { name: asc } }], limit: 12) { id } }',
    `select s.id from ${sales} order by day desc, c.name nulls last, s.id limit 12`,
  ],
  'the top rows by a field two relations away': [
    '{ sale(order_by: [{ customer: { region: { name: desc } } }, { total: desc }], limit: 1) { id } }',
    `select s.id from ${sales} order by r.name desc nulls first, total desc, s.id limit 1`,
  ],
  'the top rows by a remote sum': [
    '{ customer(order_by: { sales_aggregate: { sum: { total: desc_nulls_last } } }, limit: 5) { name } }',
    'select name from customer c order by (select sum(total) from sale where customer_id = c.id) desc nulls last, id limit 5',
  ],
  'the top rows by a remote sum, among few': [
    '{ customer(where: { id: { _in: [2, 5, 10] } }, order_by: { sales_aggregate: { sum: { total: desc_nulls_last } } }, limit: 2) { id } }',
    'select customer_id from sale where customer_id in (2, 5, 10) group by 1 order by sum(total) desc limit 2',
  ],
  'the top rows by a remote count': [
    '{ customer(order_by: { sales_aggregate: { count: desc } }, limit: 5) { id } }',
    'select id from customer c order by (select count(*) from sale where customer_id = c.id) desc, id limit 5',
  ],
  'a long list of values': [
    `{ sale_aggregate(where: { id: { _in: [${Array.from({ length: 12_000 }, (_, index) => 3 * index)}] } }) { aggregate { count max { id } } } }`,
    'select count(*), max(id) from sale where id % 3 = 0',
  ],
}

/** Every value of an answer, in order. Exact numbers come as text, and the reference has them as numbers. */
export function valuesIn(data) {
  if (data !== null && typeof data === 'object') return Object.values(data).flatMap(valuesIn)
  return [typeof data === 'string' && /^-?[\d.]+$/.test(data) ? Number(data) : data]
}
