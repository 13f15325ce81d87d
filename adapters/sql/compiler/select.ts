/** A `Select` as one SQL statement, or nothing if the engine cannot give it Entente's meaning. */
import type { Knex } from 'knex'
import { type Column, isAggregate, type Ordering, type Output, type Select } from '../../../src/source/select.ts'
import { leavesOf } from '../../../src/values/filter.ts'
import { type Operand, resolve } from '../../../src/values/operand.ts'
import type { SqlStatement } from './contract.ts'
import type { Dialect } from './dialect.ts'
import { yes } from './equality.ts'
import { filterSql, joinSql } from './filters.ts'
import {
  aggregateOf,
  expressionsOf,
  groupKey,
  resultList,
  rowDecoder,
  type SelectedOutput,
  termSql,
} from './outputs.ts'
import { StatementScope, sqlTable } from './scope.ts'
import { seekOf, soughtSql } from './seek.ts'
import { mark } from './template.ts'

export function compileSelect(dialect: Dialect, select: Select): SqlStatement | undefined {
  const { groupBy, per, lock, joins = [] } = select
  const grouped = groupBy !== undefined || select.output.some(isAggregate)
  const cut = select.limit !== undefined || select.offset !== undefined
  const ranked = cut && per !== undefined && per.length > 0
  if (lock && (grouped || ranked || joins.some(({ kind }) => kind === 'left'))) return undefined

  const scope = new StatementScope(dialect)
  const seek = ranked && !grouped ? seekOf(scope, select) : undefined
  const query = rowsOf(scope, seek ? { ...select, where: seek.rest } : select, cut || grouped)
  const selected = every(select.output, (output) => outputOf(scope, output, grouped))
  const order = every(select.order ?? [], (ordering) => orderOf(scope, select, ordering, grouped))
  const merged = mergedKey(scope, select)
  const groups = keysOf(scope, groupBy?.filter((column) => column !== merged?.column) ?? [])
  const partition = keysOf(scope, ranked ? per : [])
  if (!query || !selected || !order || !groups || !partition) return undefined

  const expressions = expressionsOf(selected)
  if (merged) {
    expressions[merged.index] = merged.sql
    // By its position, since the same expression with another placeholder is not the same to the engine.
    groups.push(String(merged.index + 1))
  }
  if (groups.length > 0) query.groupByRaw([...groups, ...sortedKeys(scope, select)].filter(isFirst).join(', '))
  else if (grouped && selected.length === 0) expressions[0] = 'count(*)'

  let sql: string
  if (seek) sql = soughtSql(scope, seek, query.orderByRaw(order.join(', ')), expressions, limitSql(scope, select))
  else if (ranked) sql = rankedSql(scope, select, query, expressions, windowOf(partition, order))
  else {
    if (order.length > 0) query.orderByRaw(order.join(', '))
    sql = query.select(dialect.knex.raw(resultList(expressions))).toSQL().sql + limitSql(scope, select)
  }
  if (lock) {
    const tables = [select.from, ...joins.map(({ table }) => table)]
    sql += dialect.lock(
      lock,
      tables.map((table) => [scope.alias(table), sqlTable(table.info)]),
    )
  }
  return {
    select,
    ...scope.template.finish(sql, dialect),
    decode: rowDecoder(selected),
    mergesAlike: merged !== undefined,
  }
}

const isFirst = <T>(item: T, index: number, all: readonly T[]): boolean => all.indexOf(item) === index

function every<T, U>(items: readonly T[], translate: (item: T) => U | undefined): U[] | undefined {
  const translated = items.map(translate)
  return translated.includes(undefined) ? undefined : (translated as U[])
}

function rowsOf(
  scope: StatementScope,
  { from, joins = [], where, lock }: Select,
  exactly: boolean,
): Knex.QueryBuilder | undefined {
  const query = scope.dialect.knex.fromRaw(scope.source(from))
  for (const join of joins) {
    const condition = joinSql(scope, join.on, join.where, lock)
    if (condition?.grade !== 'exact') return undefined
    query.joinRaw(`${join.kind} join ${scope.source(join.table)} on ${condition.sql}`)
  }
  const { sql, grade } = filterSql(scope, where, lock)
  if (exactly && grade !== 'exact') return undefined
  const { heartbeat } = scope.dialect
  // One table is scanned soon enough. Several may take as long as the product of their sizes.
  const several = from.info.view || joins.length > 0 || leavesOf(where).some(({ kind }) => kind === 'exists')
  if (heartbeat && several) return query.whereRaw(sql === yes ? heartbeat : `${heartbeat} and (${sql})`)
  return sql === yes ? query : query.whereRaw(sql)
}

function outputOf(scope: StatementScope, output: Output, grouped: boolean): SelectedOutput | undefined {
  if (isAggregate(output)) return aggregateOf(scope, output)
  return grouped ? groupKey(scope, output) : scope.codec(output)
}

function keysOf(scope: StatementScope, columns: readonly Column[]): string[] | undefined {
  const keys = every(columns, (column) => groupKey(scope, column))
  return keys?.flatMap(({ sql, bad }) => (bad ? [sql, bad.sql] : [sql]))
}

/** What is selected, and grouped by, in place of a column whose values are alike. */
function mergedKey(
  scope: StatementScope,
  { alike, groupBy, output, order, per }: Select,
): { column: Column; index: number; sql: string } | undefined {
  if (!alike || !groupBy?.includes(alike.column) || order || per) return undefined
  const { column, sets } = alike
  const index = output.indexOf(column)
  const term = scope.codec(column).alike
  if (!term || index < 0) return undefined
  const sql = scope.template.add({
    shown: term.shown,
    fill: (params, draft) => term.fill(resolve(sets, params), draft),
  })
  return { column, index, sql }
}

/** Groups can be sorted only by what they are grouped by, and a key's order may be another expression. */
function sortedKeys(scope: StatementScope, { order = [] }: Select): string[] {
  return order.flatMap(({ by }) => (isAggregate(by) ? [] : (sortKey(scope, by) ?? [])))
}

function sortKey(scope: StatementScope, column: Column): string | undefined {
  const codec = scope.codec(column)
  return codec.ordered && codec.ordered.lacks !== 'sorting' ? termSql(codec, codec.ordered) : undefined
}

function orderOf(scope: StatementScope, select: Select, ordering: Ordering, grouped: boolean): string | undefined {
  const { by } = ordering
  if (isAggregate(by)) {
    const unsortable = by.column && (by.fn === 'min' || by.fn === 'max') && !sortKey(scope, by.column)
    const aggregate = grouped && !unsortable ? aggregateOf(scope, by) : undefined
    return aggregate && scope.dialect.order(aggregate.sql, ordering, by.fn !== 'count')
  }
  const sql = sortKey(scope, by)
  const outer = select.joins?.some(({ kind, table }) => kind === 'left' && table === by.table)
  const nullable = outer || scope.use(by).column.nullable || scope.codec(by).blank !== undefined
  return sql && scope.dialect.order(sql, ordering, nullable)
}

/** A literal is written out, because planners choose better when they see how few rows are wanted. */
function countSql(scope: StatementScope, count: Operand<number>): string {
  if (count.kind === 'literal') return wholeText(count.value)
  return scope.template.add({
    shown: mark,
    fill(params, draft) {
      draft.params.push(scope.dialect.count(wholeText(resolve(count, params))))
      return mark
    },
  })
}

const sumOf = (a: Operand<number>, b: Operand<number>): Operand<number> => ({
  kind: 'derived',
  compute: (params) => resolve(a, params) + resolve(b, params),
})

const wholeText = (count: number): string => String(Math.trunc(Math.min(count, Number.MAX_SAFE_INTEGER)))

function limitSql(scope: StatementScope, { limit, offset }: Select): string {
  if (!limit && !offset) return ''
  const most = ` limit ${limit ? countSql(scope, limit) : scope.dialect.unlimited}`
  return offset ? `${most} offset ${countSql(scope, offset)}` : most
}

const windowOf = (partition: readonly string[], order: readonly string[]): string =>
  `partition by ${partition.join(', ')}${order.length > 0 ? ` order by ${order.join(', ')}` : ''}`

function rankedSql(
  scope: StatementScope,
  { limit, offset }: Select,
  query: Knex.QueryBuilder,
  expressions: readonly string[],
  window: string,
): string {
  const { knex } = scope.dialect
  const named = expressions.map((sql, index) => `${sql} as c${index}`)
  const inner = query.select(knex.raw(`${named.join(', ')}, row_number() over (${window}) as place`)).toSQL().sql
  const outer = knex.select(knex.raw(named.map((_, index) => `c${index}`).join(', '))).fromRaw(`(${inner}) as ranked`)
  if (offset) outer.whereRaw(`place > ${countSql(scope, offset)}`)
  if (limit) outer.whereRaw(`place <= ${countSql(scope, offset ? sumOf(offset, limit) : limit)}`)
  return outer.orderByRaw('place').toSQL().sql
}
