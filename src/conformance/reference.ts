/** A naive evaluator of selects, which a source's answers are compared with. */
import assert from 'node:assert/strict'
import { groupBy, must, quote } from '../runtime/index.ts'
import {
  type Column,
  type Equalities,
  isAggregate,
  type LocalFilter,
  type Output,
  outputType,
  type Select,
  type Source,
  type TableRef,
} from '../source/index.ts'
import {
  addDecimals,
  always,
  ascending,
  BadValue,
  type Cell,
  cellComparator,
  conditionTest,
  isGood,
  isJunction,
  type Params,
  type Row,
  resolve,
} from '../values/index.ts'
import type { TestTable } from './table.ts'

/** A row of each table joined so far. */
type Binding = ReadonlyMap<TableRef, readonly Cell[]>

const partition = <T>(items: readonly T[], keyOf: (item: T) => Row): T[][] => [
  ...groupBy(items, (item) => JSON.stringify(keyOf(item))).values(),
]

function evaluate(select: Select, tables: readonly TestTable[], params: Params): Row[] {
  const tableOf = (ref: TableRef): TestTable => must(tables.find((table) => table.ref === ref))
  const cell = (binding: Binding | undefined, { table, name }: Column): Cell =>
    binding?.get(table)?.[tableOf(table).columns.findIndex((column) => column.name === name)] ?? null

  const partners = (binding: Binding, { table, on, where }: { table: TableRef; on: Equalities; where: LocalFilter }) =>
    tableOf(table)
      .rows.map((row): Binding => new Map([...binding, [table, row]]))
      .filter((both) => on.every(([a, b]) => isGood(cell(both, a)) && cell(both, a) === cell(both, b)))
      .filter((both) => holds(both, where))

  function holds(binding: Binding, filter: LocalFilter): boolean {
    if (isJunction(filter)) return filter.filters[filter.kind === 'and' ? 'every' : 'some']((f) => holds(binding, f))
    if (filter.kind === 'exists') return partners(binding, filter).length > 0 !== filter.negated
    if (filter.kind !== 'tuples') return conditionTest(filter, params)(cell(binding, filter.ref))
    return resolve(filter.operand, params).some((tuple) =>
      filter.columns.every((c, index) => cell(binding, c) === tuple[index]),
    )
  }

  function shown(group: readonly Binding[], output: Output): Cell {
    if (!isAggregate(output)) return cell(group[0], output)
    const { fn, column, distinct } = output
    if (!column) return String(group.length)
    const present = group.map((binding) => cell(binding, column)).filter((value) => value !== null)
    const values = distinct ? partition(present, (value) => [value]).map(([value]) => value ?? null) : present
    if (fn === 'count') return String(values.length)
    if (values.length === 0 || !values.every(isGood)) return values.find((value) => !isGood(value)) ?? null
    if (fn !== 'sum') return values.sort(cellComparator(column.type, ascending)).at(fn === 'min' ? 0 : -1) ?? null
    return column.type === 'float' ? values.map(Number).reduce((a, b) => a + b) : values.map(String).reduce(addDecimals)
  }

  let bindings = partners(new Map(), { table: select.from, on: [], where: always })
  for (const join of select.joins ?? []) {
    bindings = bindings.flatMap((binding) => {
      const found = partners(binding, join)
      return found.length === 0 && join.kind === 'left' ? [binding] : found
    })
  }
  bindings = bindings.filter((binding) => holds(binding, select.where))

  const { groupBy: keys, order = [], per = [], offset, limit } = select
  let groups = bindings.map((binding) => [binding])
  if (keys) groups = keys.length > 0 ? partition(bindings, (b) => keys.map((c) => cell(b, c))) : [bindings]
  for (const key of order.toReversed()) {
    const compare = cellComparator(outputType(key.by), key)
    groups.sort((a, b) => compare(shown(a, key.by), shown(b, key.by)))
  }
  const start = offset ? resolve(offset, params) : 0
  return partition(groups, (group) => per.map((column) => shown(group, column)))
    .flatMap((siblings) => siblings.slice(start, limit && start + resolve(limit, params)))
    .map((group) => select.output.map((output) => shown(group, output)))
}

const spell = (row: Row): string => JSON.stringify(row.map((cell) => (cell instanceof BadValue ? ['bad'] : cell)))

/**
 * Runs a select once for each list of parameters, and checks the rows against the source's grade. An order must leave
 * no ties. Returns `false` if the source declines the select, which it may.
 */
export async function assertSelect(
  source: Source,
  tables: readonly TestTable[],
  select: Select,
  runs: readonly Params[] = [[]],
): Promise<boolean> {
  const statement = source.compile(select)
  const exact = source.grade(select.where) === 'exact'
  const summarizes = select.limit || select.offset || select.groupBy
  if (!statement) {
    assert(summarizes || select.order?.length || select.joins?.length, 'a plain select was refused')
    return false
  }
  assert(exact || !summarizes, `a limit or groups over a filter that is not exact: ${statement.text}`)
  for (const params of runs) {
    const expected = evaluate(select, tables, params).map(spell)
    const given: string[] = (await source.read(statement, params)).map(spell)
    const actual = exact ? given : given.filter((row) => expected.includes(row))
    if (!select.order?.length || select.per?.length) for (const rows of [expected, actual]) rows.sort()
    const context: string = `${statement.text}\nwith ${quote(params)}\ngave     ${actual}\nexpected ${expected}`
    assert.deepEqual(actual, expected, context)
  }
  return true
}
