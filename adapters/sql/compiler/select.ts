/**
 * Compiles a `Select` to one SQL statement, or declines if the engine cannot give it Entente's meaning.
 *
 * A limit for each parent (`per`) becomes a lateral join where an index returns each parent's rows in order, and
 * otherwise a filter on `row_number()`.
 */
import {
  type Aggregate,
  type Column,
  isAggregate,
  type LocalFilter,
  type Ordering,
  type Output,
  type Select,
} from '../../../src/source/index.ts'
import { and, conjunctsOf, leavesOf, type Operand, resolve } from '../../../src/values/index.ts'
import type { ColumnCodec, ComparableTerm, SelectedOutput } from '../codecs/codec.ts'
import { isNotNullSql, rowDecoder } from '../codecs/codec.ts'
import type { SqlStatement } from './contract.ts'
import type { Dialect } from './dialect.ts'
import { filterSql, joinSql, StatementScope } from './filters.ts'
import type { JoinClause, RowNumberNode, SelectNode, SortNode, SqlNode } from './sql-node.ts'
import { aliased, alwaysTrue, anyParameter, conjunction, deferred, fragment, parameter } from './sql-node.ts'

export function compileSelect(dialect: Dialect, select: Select): SqlStatement | undefined {
  const { groupBy, per, lock, joins = [] } = select
  const grouped = groupBy !== undefined || select.output.some(isAggregate)
  const limited = select.limit !== undefined || select.offset !== undefined
  const ranked = limited && per !== undefined && per.length > 0
  if (lock && (grouped || ranked || joins.some(({ kind }) => kind === 'left'))) return undefined

  const scope = new StatementScope(dialect)
  const seek = ranked && !grouped ? seekOf(scope, select) : undefined
  const source = sourceClauses(scope, seek ? { ...select, where: seek.rest } : select, limited || grouped)
  const selected = translateAll(select.output, (output) => outputOf(scope, output, grouped))
  const orderBy = translateAll(select.order ?? [], (ordering) => orderOf(scope, select, ordering, grouped))
  const merged = mergedKey(scope, select)
  const groups = keysOf(scope, groupBy?.filter((column) => column !== merged?.column) ?? [])
  const partitionBy = keysOf(scope, ranked ? per : [])
  if (!source || !selected || !orderBy || !groups || !partitionBy) return undefined

  const columns = columnsOf(selected)
  if (merged) {
    columns[merged.index] = merged.sql
    // Grouped by position, since the engine takes the same expression with another placeholder for a different one.
    groups.push(String(merged.index + 1))
  }
  if (groups.length > 0) groups.push(...sortedKeys(scope, select))
  else if (grouped && selected.length === 0) columns[0] = 'count(*)'

  const rows: SelectNode = { kind: 'select', columns, ...source, groupBy: [...new Set(groups)] }
  const [limit, offset] = [select.limit, select.offset].map((count) => count && countSql(scope, count))
  let statement: SelectNode = { ...rows, orderBy, limit, offset }
  if (seek) statement = forEachParent(seek, statement)
  else if (ranked) statement = rankedSelect(scope, select, rows, { kind: 'rowNumber', partitionBy, orderBy })
  else if (lock) {
    const tables = [select.from, ...joins.map(({ table }) => table)].map((table) => scope.table(table))
    statement = { ...statement, lock: { ...lock, tables } }
  }
  return {
    select,
    ...dialect.printer.prepare(statement),
    decode: rowDecoder(selected),
    mergesAlike: merged !== undefined,
  }
}

/** Returns `undefined` if any item cannot be translated. */
function translateAll<T, U>(items: readonly T[], translate: (item: T) => U | undefined): U[] | undefined {
  const translated = items.map(translate)
  return translated.includes(undefined) ? undefined : (translated as U[])
}

/** With `mustBeExact`, a filter that lets extra rows through is declined, since they would be counted or grouped. */
function sourceClauses(
  scope: StatementScope,
  select: Select,
  mustBeExact: boolean,
): Pick<SelectNode, 'from' | 'joins' | 'where'> | undefined {
  const { where, lock } = select
  const from = scope.table(select.from)
  const joins: JoinClause[] = []
  for (const join of select.joins ?? []) {
    const condition = joinSql(scope, join.on, join.where, lock)
    if (condition?.grade !== 'exact') return undefined
    joins.push({ type: join.kind, table: scope.table(join.table), on: condition.sql })
  }
  const { sql, grade } = filterSql(scope, where, lock)
  if (mustBeExact && grade !== 'exact') return undefined
  const filter = sql === alwaysTrue ? undefined : sql
  const { heartbeat } = scope.dialect
  // A scan of one table ends soon enough. Several tables may take as long as the product of their sizes.
  const mayRunLong = from.table.view || joins.length > 0 || leavesOf(where).some(({ kind }) => kind === 'exists')
  return {
    from,
    joins,
    where: heartbeat && mayRunLong ? conjunction(heartbeat, filter && fragment`(${filter})`) : filter,
  }
}

function outputOf(scope: StatementScope, output: Output, grouped: boolean): SelectedOutput | undefined {
  if (isAggregate(output)) return aggregateOf(scope, output)
  return grouped ? groupKey(scope, output) : scope.codec(output)
}

function keysOf(scope: StatementScope, columns: readonly Column[]): string[] | undefined {
  const keys = translateAll(columns, (column) => groupKey(scope, column))
  return keys?.flatMap(({ sql, bad }) => (bad ? [sql, bad.sql] : [sql]))
}

/** For `Select.alike`: the expression that maps a key to its set's representative, to select and group by instead. */
function mergedKey(
  scope: StatementScope,
  { alike, groupBy, output, order, per }: Select,
): { column: Column; index: number; sql: SqlNode } | undefined {
  if (!alike || !groupBy?.includes(alike.column) || order || per) return undefined
  const { column, sets } = alike
  const index = output.indexOf(column)
  const term = scope.codec(column).alike
  if (!term || index < 0) return undefined
  const sql = deferred(term.shown, (params) => term.forSets(resolve(sets, params)))
  return { column, index, sql }
}

/** Groups can be sorted only by grouping expressions, and a key may sort by another expression than it groups by. */
function sortedKeys(scope: StatementScope, { order = [] }: Select): string[] {
  return order.flatMap(({ by }) => (isAggregate(by) ? [] : (sortKey(scope, by) ?? [])))
}

function sortKey(scope: StatementScope, column: Column): string | undefined {
  const codec = scope.codec(column)
  return codec.ordered && codec.ordered.lacks !== 'sorting' ? termSql(codec, codec.ordered) : undefined
}

function orderOf(scope: StatementScope, select: Select, ordering: Ordering, grouped: boolean): SortNode | undefined {
  const { by } = ordering
  if (isAggregate(by)) {
    const unsortable = by.column && (by.fn === 'min' || by.fn === 'max') && !sortKey(scope, by.column)
    const aggregate = grouped && !unsortable ? aggregateOf(scope, by) : undefined
    return aggregate && { kind: 'sort', expression: aggregate.sql, direction: ordering, nullable: by.fn !== 'count' }
  }
  const sql = sortKey(scope, by)
  const outer = select.joins?.some(({ kind, table }) => kind === 'left' && table === by.table)
  const nullable = outer || scope.use(by).column.nullable || scope.codec(by).blank !== undefined
  return sql ? { kind: 'sort', expression: sql, direction: ordering, nullable } : undefined
}

/** A literal is written out, because planners choose better when they see how few rows are wanted. */
function countSql(scope: StatementScope, count: Operand<number>): SqlNode {
  if (count.kind === 'literal') return wholeText(count.value)
  return deferred(anyParameter, (params) => parameter(scope.dialect.count(wholeText(resolve(count, params)))))
}

const sumOf = (a: Operand<number>, b: Operand<number>): Operand<number> => ({
  kind: 'derived',
  compute: (params) => resolve(a, params) + resolve(b, params),
})

const wholeText = (count: number): string => String(Math.trunc(Math.min(count, Number.MAX_SAFE_INTEGER)))

/** Numbers the rows within each parent, and keeps those between the offset and the limit. */
function rankedSelect(
  scope: StatementScope,
  { limit, offset }: Select,
  rows: SelectNode,
  rank: RowNumberNode,
): SelectNode {
  const named = rows.columns.map((column, index) => aliased(column, `c${index}`))
  const inner: SelectNode = { ...rows, columns: [...named, aliased(rank, 'place')] }
  return {
    kind: 'select',
    columns: named.map((_, index) => `c${index}`),
    from: aliased(fragment`(${inner})`, 'ranked'),
    where: conjunction(
      offset && fragment`place > ${countSql(scope, offset)}`,
      limit && fragment`place <= ${countSql(scope, offset ? sumOf(offset, limit) : limit)}`,
    ),
    orderBy: ['place'],
  }
}

/** The term's expression, made null for a stored value that is read as null. */
const termSql = (codec: ColumnCodec, term: ComparableTerm): string =>
  codec.blank ? `case when not (${codec.blank}) then ${term.sql} end` : term.sql

/** The stored value as text where it is bad, and otherwise null. `undefined` if the column has no bad values. */
function badText(scope: StatementScope, codec: ColumnCodec): string | undefined {
  if (!codec.good) return undefined
  const { printer, asText } = scope.dialect
  return `case when ${isNotNullSql(codec)} and ${printer.isNotTrue(codec.good)} then ${asText(codec.sql)} end`
}

/** The grouping expression of a column. Bad values are grouped by their stored text. */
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

/** The result columns: the outputs in order, then the expressions that report bad values. */
function columnsOf(selected: readonly SelectedOutput[]): SqlNode[] {
  const all = [...selected.map(({ sql }) => sql), ...selected.flatMap(({ bad }) => bad?.sql ?? [])]
  return all.length > 0 ? all : ['1']
}

/** Reads the first rows of each listed parent from an index that has them in order, without ranking the others. */
interface IndexSeek {
  /** The table of the parents' keys. */
  readonly parents: SqlNode
  /** Holds for the rows of one parent. */
  readonly condition: string
  /** The filter without the list of parents. */
  readonly rest: LocalFilter
}

const isSame = (a: Column, b: Column): boolean => a.table === b.table && a.name === b.name && a.type === b.type

function seekOf(scope: StatementScope, { per = [], order = [], where, limit }: Select): IndexSeek | undefined {
  const { parentKeys } = scope.dialect
  const [key] = per
  const first = order[0]?.by
  if (!parentKeys || !limit || !key || per.length > 1 || !first || isAggregate(first) || first.table !== key.table)
    return undefined
  const served = key.table.info.indexes.some(({ columns }) => columns[0] === key.name && columns[1] === first.name)
  const { equal, lookup, span } = scope.codec(key)
  const conjuncts = conjunctsOf(where)
  const list = conjuncts.find((part) => part.kind === 'in' && !part.negated && isSame(part.ref, key))
  if (!served || !equal || lookup || span || list?.kind !== 'in') return undefined
  return {
    parents: deferred(fragment`(${anyParameter}, …) as parent`, (params) => {
      const values = [...new Set(resolve(list.operand, params))]
      const places = values.map((value) => (value === null ? undefined : equal.place(value)))
      const storable = places.flatMap((place) => (place?.side === 0 ? [place.parameter] : []))
      return parentKeys(equal, storable)
    }),
    condition: `${equal.sql} = parent.key`,
    rest: and(conjuncts.filter((part) => part !== list)),
  }
}

function forEachParent({ parents, condition }: IndexSeek, page: SelectNode): SelectNode {
  const query = { ...page, where: conjunction(page.where, condition) }
  return { kind: 'select', columns: ['page.*'], from: parents, joins: [{ type: 'lateral', query, alias: 'page' }] }
}
