/** A filter as SQL. What the engine cannot decide counts as true, which keeps every matching row. */

import { groupBy } from '../../../src/runtime/index.ts'
import type {
  Column,
  Equalities,
  Exists,
  Grade,
  LocalFilter,
  LocalLeaf,
  Lock,
  Tuples,
} from '../../../src/source/index.ts'
import { type Condition, isJunction, resolve } from '../../../src/values/index.ts'
import type { ColumnCodec } from '../codecs/codec.ts'
import { conditionSql, equalColumns, type KeyColumn, looseSql, membership, no, yes } from './conditions.ts'
import { type Fill, mark, type StatementScope, sqlTable } from './template.ts'

export interface GradedSql {
  /** It may stand beside `and` without brackets. */
  readonly sql: string
  readonly grade: Grade
}

const unsupported: GradedSql = { sql: yes, grade: 'unsupported' }

/** `lock` is for the rows that subqueries find. */
export function filterSql(scope: StatementScope, filter: LocalFilter, lock?: Lock): GradedSql {
  if (!isJunction(filter)) return leafSql(scope, filter, lock)
  const betweens = filter.kind === 'and' ? betweensIn(scope, filter.filters) : []
  const parts = filter.filters.map((inner) => {
    const between = betweens.find(({ first }) => first === inner)
    return between ? conditionOf(scope, unguarded(between.codec), between.first) : filterSql(scope, inner, lock)
  })
  if (parts.length === 0) return { sql: filter.kind === 'and' ? yes : no, grade: 'exact' }
  const kept = parts.filter(({ grade }) => grade !== 'unsupported').map(({ sql }) => sql)
  if (kept.length === 0 || (filter.kind === 'or' && kept.length < parts.length)) return unsupported
  const sql = joined([...betweens.flatMap((between) => closedSpan(scope, between)), ...kept], filter.kind)
  const grade = parts.every((part) => part.grade === 'exact') ? 'exact' : 'inexact'
  return { sql: filter.kind === 'or' ? `(${sql})` : sql, grade }
}

type Bound = Extract<Condition<Column>, { kind: 'compare' }>

/** Two conjuncts that bound one column from both sides. */
interface Between {
  readonly codec: ColumnCodec
  readonly low: Bound
  readonly high: Bound
  /** The one that is written first. */
  readonly first: Bound
}

function betweensIn(scope: StatementScope, conjuncts: readonly LocalFilter[]): Between[] {
  const bounds = conjuncts.filter((conjunct) => conjunct.kind === 'compare')
  const byColumn = groupBy(bounds, ({ ref }) => `${scope.alias(ref.table)} ${ref.type} ${ref.name}`)
  return [...byColumn.values()].flatMap((alike) => {
    const [low, high] = ['gt', 'lt'].map((side) => alike.find(({ op }) => op.startsWith(side)))
    if (!low || !high) return []
    return { codec: scope.codec(low.ref), low, high, first: alike.indexOf(low) < alike.indexOf(high) ? low : high }
  })
}

/** For the first of two bounds: the second keeps bad values out, and is tried on fewer rows. */
const unguarded = (codec: ColumnCodec): ColumnCodec => (codec.good ? { ...codec, good: undefined } : codec)

/** A span may be a choice of ranges, and no engine intersects two of those. So both bounds go into one more. */
function closedSpan(scope: StatementScope, { codec: { sql, span }, low, high }: Between): string[] {
  if (!span) return []
  const fill: Fill = (params, draft) => span(resolve(low.operand, params), resolve(high.operand, params), draft) ?? yes
  return [scope.template.add({ shown: `${sql} near (${mark}, ${mark})`, fill })]
}

const chainLengthMax = 32

/** A long chain is halved, since engines limit how deep an expression is. */
function joined(parts: readonly string[], operator: string): string {
  if (parts.length <= chainLengthMax) return parts.join(` ${operator} `)
  const middle = parts.length >> 1
  return `(${joined(parts.slice(0, middle), operator)}) ${operator} (${joined(parts.slice(middle), operator)})`
}

function leafSql(scope: StatementScope, leaf: LocalLeaf, lock: Lock | undefined): GradedSql {
  if (leaf.kind === 'exists') return existsSql(scope, leaf, lock)
  if (leaf.kind === 'tuples') return tuplesSql(scope, leaf)
  return conditionOf(scope, scope.codec(leaf.ref), leaf)
}

function conditionOf(scope: StatementScope, codec: ColumnCodec, condition: Condition<Column>): GradedSql {
  const exact = conditionSql(scope.dialect, codec, condition)
  const sql = exact ?? looseSql(codec, condition)
  if (sql === undefined) return unsupported
  return { sql: typeof sql === 'string' ? sql : scope.template.add(sql), grade: exact ? 'exact' : 'inexact' }
}

function tuplesSql(scope: StatementScope, { columns, operand }: Tuples): GradedSql {
  const positions: number[] = []
  const keys = columns.flatMap((column, position): KeyColumn[] => {
    const codec = scope.codec(column)
    if (!codec.equal) return []
    positions.push(position)
    return [{ codec, term: codec.equal, type: column.type }]
  })
  if (keys.length === 0) return unsupported
  const exact = keys.length === columns.length
  const sql = scope.template.add({
    shown: `(${keys.map(({ term }) => term.sql).join(', ')}) in ((${keys.map(({ term }) => term.slot).join(', ')}), …)`,
    fill(params, draft) {
      const tuples = resolve(operand, params)
      const known = exact ? tuples : tuples.map((tuple) => positions.map((position) => tuple[position] ?? null))
      return membership(scope.dialect, keys, known, draft)
    },
  })
  return { sql, grade: exact ? 'exact' : 'inexact' }
}

/** A join's whole condition; `undefined` if the engine cannot compare its columns. */
export function joinSql(scope: StatementScope, on: Equalities, where: LocalFilter, lock?: Lock): GradedSql | undefined {
  const equalities = on.map(([outer, inner]) => equalColumns(scope.codec(outer), scope.codec(inner)))
  if (equalities.includes(undefined)) return undefined
  const { sql, grade } = filterSql(scope, where, lock)
  const parts = sql === yes && on.length > 0 ? equalities : [...equalities, sql]
  return { sql: parts.join(' and '), grade: grade === 'exact' ? grade : 'inexact' }
}

function existsSql(scope: StatementScope, { negated, table, on, where }: Exists, lock: Lock | undefined): GradedSql {
  const condition = joinSql(scope, on, where, lock)
  // Too many related rows would make `not exists` lose rows.
  if (!condition || (negated && condition.grade !== 'exact')) return unsupported
  const { knex } = scope.dialect
  const found = knex.select(knex.raw('1')).fromRaw(scope.source(table)).whereRaw(condition.sql).toSQL().sql
  const locking = lock ? scope.dialect.lock(lock, [[scope.alias(table), sqlTable(table.info)]]) : ''
  return { sql: `${negated ? 'not ' : ''}exists (${found}${locking})`, grade: condition.grade }
}
