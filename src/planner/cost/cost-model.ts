/**
 * How many rows a plan yields and what it costs. The unit of cost is one row sent from a source to us;
 * reading a row inside the source costs a fraction of that.
 */
import { columnsRead } from '../../expression/index.ts'
import { sum } from '../../runtime/index.ts'
import {
  type Column,
  type ColumnStatistics,
  isAggregate,
  isUniqueIn,
  type LocalFilter,
  type LocalLeaf,
  type TableRef,
} from '../../source/index.ts'
import { conjunctsOf, isCondition, isJunction, leavesOf, resolve } from '../../values/index.ts'
import type { Attr, ExistsTest, JoinNode, KeySet, Plan, Scan, WhereLeaf } from '../plan/plan.ts'
import { innerOf, inputsOf, outerOf, unique, yields } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { betweenCorrection, conditionShare, filterShare } from './selectivity.ts'

const costs = { statement: 20, sentKey: 0.7, scannedRow: 0.08, indexedRow: 0.8 }
/** For a table with no statistics, and for the rows that a run is given. */
const assumedRows = { table: 1000, given: 10 }
/** Even where all keys are expected to match, some rows may be left by an anti-join. */
const antiShareMin = 0.1

/** Up to this many keys are always worth sending, whatever the statistics say. */
export const keysMin = 100
/** A side with more rows is never read whole if it can be asked by key, since it might not fit in memory. */
export const heldRowsMax = 300_000

export type Knowledge = Pick<Planning, 'params' | 'statistics' | 'source'>

export class CostModel {
  readonly #planning: Knowledge
  readonly #unbound: KeySet | undefined
  readonly #rows = new Map<Plan, number>()

  /** Estimates ignore the key filters of the set `unbound`. */
  constructor(planning: Knowledge, unbound?: KeySet) {
    this.#unbound = unbound
    this.#planning = planning
  }

  rows(plan: Plan): number {
    const rows = this.#rows.get(plan) ?? this.#count(plan)
    this.#rows.set(plan, rows)
    return rows
  }

  /** The number of distinct combinations among the plan's rows. */
  distinct(plan: Plan, attrs: readonly Attr[]): number {
    return Math.min(this.rows(plan), this.#domain(plan, attrs))
  }

  /** The share of the outer rows that pass the test. */
  share(outer: Plan, { plan, on, negated }: Pick<ExistsTest, 'plan' | 'on' | 'negated'>): number {
    const keys = Math.max(1, this.#domain(outer, outerOf(on)), this.#domain(plan, innerOf(on)))
    const matched = Math.min(1, this.distinct(plan, innerOf(on)) / keys)
    return negated ? Math.max(antiShareMin, 1 - matched) : matched
  }

  /** The cost of reading all the plan's rows. */
  cost(plan: Plan): number {
    return this.rows(plan) + this.#work(plan)
  }

  sendCost(keys: number): number {
    return keys * costs.sentKey
  }

  /** The cost of the sources' work to find the rows for this number of keys. */
  readCost(plan: Plan, attrs: readonly Attr[], keys: number): number {
    const whole = this.#work(plan)
    const scans = this.#origins(plan, attrs[0] as Attr)
    const byIndex = scans.map(([scan, column]) =>
      isIndexed(column)
        ? costs.statement +
          (keys * costs.indexedRow * this.#tableRows(scan.source, column.table)) / this.#values(scan, column)
        : Infinity,
    )
    // Without an index, each batch of keys reads the table again.
    const batches = Math.max(
      1,
      ...scans.map(([{ source }]) => Math.ceil(keys / this.#planning.source(source).listLengthMax)),
    )
    return scans.length > 0 ? Math.min(batches * whole, sum(byIndex)) : whole
  }

  /** The cost of sending this number of keys, and of reading the rows that have them. */
  probeCost(plan: Plan, attrs: readonly Attr[], keys: number): number {
    const share = Math.min(1, keys / Math.max(1, this.#domain(plan, attrs)))
    return this.sendCost(keys) + this.readCost(plan, attrs, keys) + share * this.rows(plan)
  }

  /** The number of keys past which it is cheaper to read the plan whole. */
  keysWorthSending(plan: Plan, attrs: readonly Attr[]): number {
    if (this.rows(plan) > heldRowsMax) return Infinity
    const whole = this.cost(plan)
    let keys = keysMin
    while (this.probeCost(plan, attrs, keys) < whole) keys *= 1.25
    return Math.ceil(keys)
  }

  #work(plan: Plan): number {
    if (plan.kind === 'filter') {
      const inner = inputsOf(plan).slice(1)
      return this.#work(plan.input) + sum(inner.map((side) => Math.min(this.cost(side), this.rows(plan.input))))
    }
    if (plan.kind !== 'scan') return sum(inputsOf(plan).map((input) => this.#work(input)))
    const { source, select, keys } = plan
    const table = this.#tableRows(source, select.from)
    const byIndex = conjunctsOf(select.where).filter(
      (where) => !isJunction(where) && isCondition(where) && isIndexed(where.ref),
    )
    const found = [
      ...byIndex.map((where) => this.#localShare(plan, where)),
      ...keys.map((one) => (one.columns?.some(isIndexed) ? this.#keyShare(plan, one) : 1)),
    ]
    return costs.statement + table * Math.min(costs.scannedRow, costs.indexedRow * Math.min(...found))
  }

  #count(plan: Plan): number {
    switch (plan.kind) {
      case 'entity':
        return assumedRows.table
      case 'empty':
        return 0
      case 'given':
        return assumedRows.given
      case 'list':
        return resolve(plan.operand, this.#planning.params).length
      case 'scan':
        return this.#scanRows(plan)
      case 'filter':
        return this.rows(plan.input) * filterShare(plan.where, (leaf: WhereLeaf) => this.#leafShare(plan.input, leaf))
      case 'union':
        return sum(plan.inputs.map((input) => this.rows(input)))
      case 'join':
        return this.#joinRows(plan)
      case 'group':
        return plan.keys.length === 0 ? 1 : this.distinct(plan.input, plan.keys)
      case 'sortLimit': {
        const each = plan.limit ? resolve(plan.limit, this.#planning.params) : Infinity
        return Math.min(this.rows(plan.input), each * Math.max(1, this.distinct(plan.input, plan.per)))
      }
      case 'speculate':
        return this.rows(plan.otherwise)
      default:
        return this.rows(plan.input)
    }
  }

  #joinRows({ type, left, right, on, single, probe }: JoinNode): number {
    if (type === 'left') return this.rows(left)
    // A probed side has only the keys that were sent to it.
    const found = probe
      ? Math.min(1, this.distinct(right, innerOf(on)) / Math.max(1, this.distinct(left, outerOf(on))))
      : this.share(left, { plan: right, on, negated: false })
    const each = single ? 1 : this.rows(right) / Math.max(1, this.distinct(right, innerOf(on)))
    return this.rows(left) * (type === 'anti' ? Math.max(antiShareMin, 1 - found) : found * each)
  }

  #leafShare(input: Plan, leaf: WhereLeaf): number {
    if (leaf.kind === 'exists') return this.share(input, leaf)
    // A key filter that is checked here has usually been counted at the statement already.
    if (leaf.kind === 'keys') return 1
    return conditionShare(leaf, { distinct: this.#domain(input, [leaf.ref]) }, this.#planning.params)
  }

  #scanRows(scan: Scan): number {
    const { from, joins = [], where, groupBy, per = [], limit } = scan.select
    const shares = [
      this.#localShare(scan, where),
      ...joins.map((join) => (join.kind === 'inner' ? this.#localShare(scan, join.where) : 1)),
      ...scan.keys.map((keys) => this.#keyShare(scan, keys)),
    ]
    const rows = this.#tableRows(scan.source, from) * product(shares)
    const valuesLeft = (column: Column): number =>
      this.#values(scan, column) *
      product(
        scan.keys.map((keys) =>
          keys.columns?.includes(column) ? this.#keyShare(scan, keys) ** (1 / keys.columns.length) : 1,
        ),
      )
    const combinations = (columns: readonly Column[]): number =>
      Math.min(Math.max(1, rows), product(columns.map(valuesLeft)))
    const groups = groupBy ? combinations(groupBy) : rows
    return limit ? Math.min(groups, resolve(limit, this.#planning.params) * combinations(per)) : groups
  }

  #keyShare(scan: Scan, { set, where }: { set: KeySet; where: LocalFilter }): number {
    if (set === this.#unbound) return 1
    const columns = unique(leavesOf<LocalLeaf>(where).flatMap(columnsTested))
    const values = Math.min(
      product(columns.map((column) => this.#values(scan, column))),
      Math.max(1, ...columns.map(({ table }) => this.#tableRows(scan.source, table))),
    )
    return Math.min(1, this.distinct(set.of, set.attrs) / values)
  }

  #localShare(scan: Scan, where: LocalFilter): number {
    const { params } = this.#planning
    const share = filterShare(where, (leaf: LocalLeaf) => {
      if (isCondition(leaf)) return conditionShare(leaf, this.#column(scan, leaf.ref), params)
      if (leaf.kind === 'tuples') return 1
      const keys = Math.max(...leaf.on.flat().map((column) => this.#values(scan, column)))
      const kept = this.#localShare(scan, leaf.where)
      const matched = Math.min(1, 1 - (1 - kept) ** Math.max(1, this.#tableRows(scan.source, leaf.table) / keys))
      return leaf.negated ? Math.max(antiShareMin, 1 - matched) : matched
    })
    const bounds = conjunctsOf(where).filter((conjunct) => conjunct.kind === 'compare')
    const corrections = unique(bounds.map(({ ref }) => ref)).map((column) =>
      betweenCorrection(
        bounds.filter(({ ref }) => ref === column),
        this.#column(scan, column),
        params,
      ),
    )
    return Math.min(1, share * product(corrections))
  }

  /** The number of combinations that the attributes have in the tables that they come from, filters aside. */
  #domain(plan: Plan, attrs: readonly Attr[]): number {
    return product(
      attrs.map((attr) => {
        const origins = this.#origins(plan, attr)
        const counts = origins.map(([scan, column]) => this.#values(scan, column))
        // Fragments have keys of their own, but tend to share their other values.
        if (origins.length > 0)
          return origins.every(([, column]) => isUnique(column)) ? sum(counts) : Math.max(...counts)
        return Math.max(1, this.rows(plan))
      }),
    )
  }

  /** The stored columns that an attribute is read or computed from. */
  #origins(plan: Plan, attr: Attr): (readonly [Scan, Column])[] {
    if (plan.kind === 'scan') {
      const column = plan.columns.get(attr)
      return column && !isAggregate(column) ? [[plan, column]] : []
    }
    if (plan.kind === 'project' && plan.attr === attr)
      return columnsRead(plan.expression)
        .slice(-1)
        .flatMap((from) => this.#origins(plan.input, from))
    if (plan.kind === 'union') return plan.inputs.flatMap((input) => this.#origins(input, attr))
    if (plan.kind === 'join') return this.#origins(yields(plan.left, [attr]) ? plan.left : plan.right, attr)
    return 'input' in plan ? this.#origins(plan.input, attr) : []
  }

  #tableRows(source: string, { info }: TableRef): number {
    return Math.max(1, this.#planning.statistics(source, info)?.rows ?? assumedRows.table)
  }

  #column(scan: Scan, column: Column): ColumnStatistics {
    const known = this.#planning.statistics(scan.source, column.table.info)?.columns.get(column.name)
    return isUnique(column) ? { ...known, distinct: this.#tableRows(scan.source, column.table) } : (known ?? {})
  }

  /** Where nothing is known, the square root of the rows errs least in either direction. */
  #values(scan: Scan, column: Column): number {
    return Math.max(1, this.#column(scan, column).distinct ?? Math.sqrt(this.#tableRows(scan.source, column.table)))
  }
}

const product = (numbers: readonly number[]): number => numbers.reduce((total, number) => total * number, 1)

function columnsTested(leaf: LocalLeaf): readonly Column[] {
  if (leaf.kind === 'exists') return []
  return leaf.kind === 'tuples' ? leaf.columns : [leaf.ref]
}

function isIndexed({ table: { info }, name }: Column): boolean {
  return info.primaryKey[0] === name || info.indexes.some(({ columns }) => columns[0] === name)
}

function isUnique({ table: { info, unnest }, name }: Column): boolean {
  return !unnest && isUniqueIn(info, [name])
}
