/**
 * Translates a filter to SQL, and grades the result. A condition that the engine cannot evaluate is replaced by true,
 * so no matching row is lost, and the executor applies the filter again.
 */

import { entry, groupBy } from '../../../src/runtime/index.ts'
import type {
  Column,
  Equalities,
  Exists,
  Grade,
  LocalFilter,
  LocalLeaf,
  Lock,
  TableRef,
  Tuples,
} from '../../../src/source/index.ts'
import { type Condition, isJunction, resolve } from '../../../src/values/index.ts'
import { type ColumnCodec, type ColumnUse, columnUseOf } from '../codecs/codec.ts'
import { conditionSql, equalColumns, type KeyColumn, looseSql, membership } from './conditions.ts'
import type { SqlTable } from './contract.ts'
import type { Dialect } from './dialect.ts'
import type { SelectNode, SqlNode, TableNode } from './sql-node.ts'
import { alwaysFalse, alwaysTrue, anyParameter, deferred, fragment, parameter, separated } from './sql-node.ts'

/** Gives aliases to the tables of one statement, and finds the codecs of their columns. */
export class StatementScope {
  readonly #aliases = new Map<TableRef, string>()

  constructor(readonly dialect: Dialect) {}

  alias(table: TableRef): string {
    return entry(this.#aliases, table, () => `t${this.#aliases.size}`)
  }

  table(table: TableRef): TableNode {
    return { kind: 'table', table: table.info as SqlTable, alias: this.alias(table) }
  }

  use(column: Column): ColumnUse {
    return columnUseOf(this.dialect, column, this.alias(column.table))
  }

  codec(column: Column): ColumnCodec {
    return this.dialect.codec(this.use(column))
  }
}

export interface GradedSql {
  /** It can be an operand of `and` without parentheses. */
  readonly sql: SqlNode
  readonly grade: Grade
}

const unsupported: GradedSql = { sql: alwaysTrue, grade: 'unsupported' }

/** `lock` applies to the rows that the filter's subqueries find. */
export function filterSql(scope: StatementScope, filter: LocalFilter, lock?: Lock): GradedSql {
  if (!isJunction(filter)) return leafSql(scope, filter, lock)
  const betweens = filter.kind === 'and' ? betweensIn(scope, filter.filters) : []
  const parts = filter.filters.map((inner) => {
    const between = betweens.find(({ first }) => first === inner)
    return between ? conditionOf(scope, unguarded(between.codec), between.first) : filterSql(scope, inner, lock)
  })
  if (parts.length === 0) return { sql: filter.kind === 'and' ? alwaysTrue : alwaysFalse, grade: 'exact' }
  const kept = parts.filter(({ grade }) => grade !== 'unsupported').map(({ sql }) => sql)
  if (kept.length === 0 || (filter.kind === 'or' && kept.length < parts.length)) return unsupported
  const sql = joined([...betweens.flatMap(closedSpan), ...kept], filter.kind)
  const grade = parts.every((part) => part.grade === 'exact') ? 'exact' : 'inexact'
  return { sql: filter.kind === 'or' ? fragment`(${sql})` : sql, grade }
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
  return [...byColumn.values()].flatMap((onColumn) => {
    const [low, high] = ['gt', 'lt'].map((side) => onColumn.find(({ op }) => op.startsWith(side)))
    if (!low || !high) return []
    const first = onColumn.indexOf(low) < onColumn.indexOf(high) ? low : high
    return { codec: scope.codec(low.ref), low, high, first }
  })
}

/** The first of two bounds needs no guard against bad values: the second has one, and is evaluated on fewer rows. */
const unguarded = (codec: ColumnCodec): ColumnCodec => (codec.good ? { ...codec, good: undefined } : codec)

/** A span may be a disjunction of ranges, and no engine intersects two of those. So one more span has both bounds. */
function closedSpan({ codec: { sql, span }, low, high }: Between): SqlNode[] {
  if (!span) return []
  const shown = fragment`${sql} near (${anyParameter}, ${anyParameter})`
  return [deferred(shown, (params) => span(resolve(low.operand, params), resolve(high.operand, params)) ?? alwaysTrue)]
}

const chainLengthMax = 32

/** A long chain is split in halves, since engines limit the depth of an expression. */
function joined(parts: readonly SqlNode[], operator: string): SqlNode {
  if (parts.length <= chainLengthMax) return separated(parts, ` ${operator} `)
  const middle = parts.length >> 1
  return fragment`(${joined(parts.slice(0, middle), operator)}) ${operator} (${joined(parts.slice(middle), operator)})`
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
  return { sql, grade: exact ? 'exact' : 'inexact' }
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
  const sides = separated(keys.map(({ term }) => term.sql))
  const row = separated(keys.map(({ term }) => parameter(null, term.parameterCast)))
  const sql = deferred(fragment`(${sides}) in ((${row}), …)`, (params) => {
    const tuples = resolve(operand, params)
    const known = exact ? tuples : tuples.map((tuple) => positions.map((position) => tuple[position] ?? null))
    return membership(keys, known)
  })
  return { sql, grade: exact ? 'exact' : 'inexact' }
}

/** A join's whole condition; `undefined` if the engine cannot compare its columns. */
export function joinSql(scope: StatementScope, on: Equalities, where: LocalFilter, lock?: Lock): GradedSql | undefined {
  const equalities = on.map(([outer, inner]) => equalColumns(scope.codec(outer), scope.codec(inner)))
  if (!equalities.every((equality) => equality !== undefined)) return undefined
  const { sql, grade } = filterSql(scope, where, lock)
  const parts = sql === alwaysTrue && on.length > 0 ? equalities : [...equalities, sql]
  return { sql: separated(parts, ' and '), grade: grade === 'exact' ? grade : 'inexact' }
}

function existsSql(scope: StatementScope, { negated, table, on, where }: Exists, lock: Lock | undefined): GradedSql {
  const condition = joinSql(scope, on, where, lock)
  // An inexact subquery finds extra rows, which would make `not exists` lose matching ones.
  if (!condition || (negated && condition.grade !== 'exact')) return unsupported
  const from = scope.table(table)
  const query: SelectNode = {
    kind: 'select',
    columns: ['1'],
    from,
    where: condition.sql,
    lock: lock && { ...lock, tables: [from] },
  }
  return { sql: { kind: 'exists', negated, query }, grade: condition.grade }
}
