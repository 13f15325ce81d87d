/** A `Select` as one SQL statement, or nothing if the engine cannot give it Entente's meaning. */
import type { Knex } from 'knex'
import {
  type Aggregate,
  type Column,
  isAggregate,
  type LocalFilter,
  type Ordering,
  type Output,
  type Select,
} from '../../../src/source/index.ts'
import {
  and,
  BadValue,
  conjunctsOf,
  leavesOf,
  type Operand,
  type Row,
  resolve,
  type TypeName,
} from '../../../src/values/index.ts'
import { asIs, type ColumnCodec, type ComparableTerm, type Decode, isNotNullSql } from '../codecs/codec.ts'
import { yes } from './conditions.ts'
import type { RawRow, SqlStatement } from './contract.ts'
import type { Dialect } from './dialect.ts'
import { filterSql, joinSql } from './filters.ts'
import { mark, StatementScope, sqlTable } from './template.ts'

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

// What a select gives and sorts by: columns, the keys of groups, and aggregates.

export interface SelectedOutput {
  readonly sql: string
  readonly decode: Decode
  /** A second expression, which gives the stored text where the result is bad, and else null. */
  readonly bad?: { readonly sql: string; readonly type: TypeName } | undefined
}

/** The term, and null for what reads as null. */
const termSql = (codec: ColumnCodec, term: ComparableTerm): string =>
  codec.blank ? `case when not (${codec.blank}) then ${term.sql} end` : term.sql

function badText(scope: StatementScope, codec: ColumnCodec): string | undefined {
  if (!codec.good) return undefined
  return `case when ${isNotNullSql(codec)} and (${codec.good}) is not true then ${scope.dialect.asText(codec.sql)} end`
}

/** What rows are grouped by. Bad values are told apart by their text. */
function groupKey(scope: StatementScope, column: Column): SelectedOutput | undefined {
  const codec = scope.codec(column)
  const term = codec.equal
  if (!term || term.lacks === 'sorting' || codec.good === false) return undefined
  const bad = badText(scope, codec)
  return { sql: termSql(codec, term), decode: term.decode, bad: bad ? { sql: bad, type: column.type } : undefined }
}

function aggregateOf(scope: StatementScope, { fn, column, distinct }: Aggregate): SelectedOutput | undefined {
  if (!column) return { sql: 'count(*)', decode: String }
  const codec = scope.codec(column)
  if (fn === 'count' && !distinct) {
    return { sql: `count(${codec.blank ? `case when ${isNotNullSql(codec)} then 1 end` : codec.sql})`, decode: String }
  }
  if (codec.good === false) return undefined
  const text = badText(scope, codec)
  if (fn === 'count') {
    const term = codec.equal
    if (!term || term.lacks === 'sorting') return undefined
    const uncounted = term.screened && text ? ` + count(distinct ${text})` : ''
    return { sql: `count(distinct ${termSql(codec, term)})${uncounted}`, decode: String }
  }
  const bad = text ? { sql: `min(${text})`, type: column.type } : undefined
  if (fn === 'sum')
    return codec.sum && !distinct ? { ...codec.sum, bad: codec.sum.showsBad ? undefined : bad } : undefined
  const term = codec.ordered
  if (!term || term.lacks === 'extremes') return undefined
  return { sql: `${fn}(${termSql(codec, term)})`, decode: term.decode, bad }
}

/** The expressions to select: the cells in order, then those that tell of bad values. */
function expressionsOf(selected: readonly SelectedOutput[]): string[] {
  const all = [...selected.map(({ sql }) => sql), ...selected.flatMap(({ bad }) => bad?.sql ?? [])]
  return all.length > 0 ? all : ['1']
}

/** A driver may refuse a result column that is named like one of JavaScript's own properties, such as `__proto__`. */
export const resultList = (expressions: readonly string[]): string =>
  expressions.map((sql, index) => (/__\W$/.test(sql) ? `${sql} as c${index}` : sql)).join(', ')

/** Decodes in place, a column at a time, and passes over the columns that need nothing. */
function rowDecoder(selected: readonly SelectedOutput[]): (rows: RawRow[]) => Row[] {
  const steps = selected.flatMap(({ decode }, index) => (decode === asIs ? [] : [{ decode, index }]))
  const probes = selected.flatMap(({ bad }, index) =>
    bad ? [{ index, reason: `does not fit the type ${bad.type}` }] : [],
  )
  const width = selected.length
  const trimmed = probes.length > 0 || width === 0
  return (rows) => {
    for (const { decode, index } of steps) {
      for (const row of rows) {
        const cell = row[index]
        if (cell !== null) row[index] = decode(cell)
      }
    }
    if (trimmed) {
      for (const row of rows) {
        for (const [position, { index, reason }] of probes.entries()) {
          const stored = row[width + position]
          if (stored !== null) row[index] = new BadValue(storedText(stored), reason)
        }
        row.length = width
      }
    }
    return rows as Row[]
  }
}

const storedText = (cell: unknown): string => String(cell instanceof Uint8Array ? Buffer.from(cell) : cell)

// The first rows of each listed parent, read from an index that has them in order, without ranking the others.

export interface IndexSeek {
  /** The table of the parents' keys. */
  readonly parents: string
  /** Holds for the rows of one parent. */
  readonly condition: string
  /** The filter without the list of parents. */
  readonly rest: LocalFilter
}

const isSame = (a: Column, b: Column): boolean => a.table === b.table && a.name === b.name && a.type === b.type

function seekOf(scope: StatementScope, { per = [], order = [], where, limit }: Select): IndexSeek | undefined {
  const { parents } = scope.dialect
  const [key] = per
  const first = order[0]?.by
  if (!parents || !limit || !key || per.length > 1 || !first || isAggregate(first) || first.table !== key.table)
    return undefined
  const served = key.table.info.indexes.some(({ columns }) => columns[0] === key.name && columns[1] === first.name)
  const { equal, lookup, span } = scope.codec(key)
  const conjuncts = conjunctsOf(where)
  const list = conjuncts.find((part) => part.kind === 'in' && !part.negated && isSame(part.ref, key))
  if (!served || !equal || lookup || span || list?.kind !== 'in') return undefined
  return {
    parents: scope.template.add({
      shown: `(${mark}, …) as parent`,
      fill(params, draft) {
        const places = [...new Set(resolve(list.operand, params))].map((value) =>
          value === null ? undefined : equal.place(value),
        )
        return parents(
          equal,
          places.flatMap((place) => (place?.side === 0 ? [place.parameter] : [])),
          draft,
        )
      },
    }),
    condition: `${equal.sql} = parent.key`,
    rest: and(conjuncts.filter((part) => part !== list)),
  }
}

function soughtSql(
  scope: StatementScope,
  seek: IndexSeek,
  sorted: Knex.QueryBuilder,
  expressions: readonly string[],
  limit: string,
): string {
  const { knex } = scope.dialect
  const page =
    sorted
      .whereRaw(seek.condition)
      .select(knex.raw(expressions.join(', ')))
      .toSQL().sql + limit
  return knex.select(knex.raw('page.*')).fromRaw(`${seek.parents} cross join lateral (${page}) as page`).toSQL().sql
}
