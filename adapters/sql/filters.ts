/** A filter as SQL. What the engine cannot decide counts as true, which keeps every matching row. */
import type {
  Column,
  Equalities,
  Exists,
  Grade,
  LocalFilter,
  LocalLeaf,
  Lock,
  Tuples,
} from '../../src/source/select.ts'
import { groupBy } from '../../src/values/collections.ts'
import { type Condition, isJunction } from '../../src/values/filter.ts'
import { resolve } from '../../src/values/operand.ts'
import { conditionSql, looseSql } from './conditions.ts'
import { equalColumns, type Key, membership, no, yes } from './equality.ts'
import type { Lens } from './lens.ts'
import { type Scope, sqlTable } from './scope.ts'
import { type Fill, mark } from './template.ts'

export interface Graded {
  /** It may stand beside `and` without brackets. */
  readonly sql: string
  readonly grade: Grade
}

const unsupported: Graded = { sql: yes, grade: 'unsupported' }

/** `lock` is for the rows that subqueries find. */
export function filterSql(scope: Scope, filter: LocalFilter, lock?: Lock): Graded {
  if (!isJunction(filter)) return leafSql(scope, filter, lock)
  const betweens = filter.kind === 'and' ? betweensIn(scope, filter.filters) : []
  const parts = filter.filters.map((inner) => {
    const between = betweens.find(({ first }) => first === inner)
    return between ? conditionOf(scope, unguarded(between.lens), between.first) : filterSql(scope, inner, lock)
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
  readonly lens: Lens
  readonly low: Bound
  readonly high: Bound
  /** The one that is written first. */
  readonly first: Bound
}

function betweensIn(scope: Scope, conjuncts: readonly LocalFilter[]): Between[] {
  const bounds = conjuncts.filter((conjunct) => conjunct.kind === 'compare')
  const byColumn = groupBy(bounds, ({ ref }) => `${scope.alias(ref.table)} ${ref.type} ${ref.name}`)
  return [...byColumn.values()].flatMap((alike) => {
    const [low, high] = ['gt', 'lt'].map((side) => alike.find(({ op }) => op.startsWith(side)))
    if (!low || !high) return []
    return { lens: scope.lens(low.ref), low, high, first: alike.indexOf(low) < alike.indexOf(high) ? low : high }
  })
}

/** For the first of two bounds: the second keeps bad values out, and is tried on fewer rows. */
const unguarded = (lens: Lens): Lens => (lens.good ? { ...lens, good: undefined } : lens)

/** A span may be a choice of ranges, and no engine intersects two of those. So both bounds go into one more. */
function closedSpan(scope: Scope, { lens: { sql, span }, low, high }: Between): string[] {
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

function leafSql(scope: Scope, leaf: LocalLeaf, lock: Lock | undefined): Graded {
  if (leaf.kind === 'exists') return existsSql(scope, leaf, lock)
  if (leaf.kind === 'tuples') return tuplesSql(scope, leaf)
  return conditionOf(scope, scope.lens(leaf.ref), leaf)
}

function conditionOf(scope: Scope, lens: Lens, condition: Condition<Column>): Graded {
  const exact = conditionSql(scope.dialect, lens, condition)
  const sql = exact ?? looseSql(lens, condition)
  if (sql === undefined) return unsupported
  return { sql: typeof sql === 'string' ? sql : scope.template.add(sql), grade: exact ? 'exact' : 'inexact' }
}

function tuplesSql(scope: Scope, { columns, operand }: Tuples): Graded {
  const positions: number[] = []
  const keys = columns.flatMap((column, position): Key[] => {
    const lens = scope.lens(column)
    if (!lens.equal) return []
    positions.push(position)
    return [{ lens, term: lens.equal, type: column.type }]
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
export function joinSql(scope: Scope, on: Equalities, where: LocalFilter, lock?: Lock): Graded | undefined {
  const equalities = on.map(([outer, inner]) => equalColumns(scope.lens(outer), scope.lens(inner)))
  if (equalities.includes(undefined)) return undefined
  const { sql, grade } = filterSql(scope, where, lock)
  const parts = sql === yes && on.length > 0 ? equalities : [...equalities, sql]
  return { sql: parts.join(' and '), grade: grade === 'exact' ? grade : 'inexact' }
}

function existsSql(scope: Scope, { negated, table, on, where }: Exists, lock: Lock | undefined): Graded {
  const condition = joinSql(scope, on, where, lock)
  // Too many related rows would make `not exists` lose rows.
  if (!condition || (negated && condition.grade !== 'exact')) return unsupported
  const { knex } = scope.dialect
  const found = knex.select(knex.raw('1')).fromRaw(scope.source(table)).whereRaw(condition.sql).toSQL().sql
  const locking = lock ? scope.dialect.lock(lock, [[scope.alias(table), sqlTable(table.info)]]) : ''
  return { sql: `${negated ? 'not ' : ''}exists (${found}${locking})`, grade: condition.grade }
}
