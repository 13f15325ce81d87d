/** Prints localised plans as one statement. Nodes are merged into one select where possible, else it becomes a CTE. */
import type { Catalog } from '../catalog/index.ts'
import { columnsRead, type TypedSql } from '../expression/index.ts'
import {
  type Attr,
  attrsIn,
  columnOf,
  type GroupNode,
  innerOf,
  type JoinNode,
  outerOf,
  type Pairs,
  type Plan,
  type PlanFilter,
  type Project,
  placeOf,
  type Scan,
  type SortLimit,
} from '../planner/index.ts'
import { EntenteError, entry, invariant, must } from '../runtime/index.ts'
import { isJunction, type Params, resolve, type TypeName } from '../values/index.ts'
import { castSql } from './casts.ts'
import { assertComparable, trinoCondition } from './conditions.ts'
import { aggregateSql, expressionSql } from './expressions.ts'
import { literalSql } from './sql.ts'
import { tableOf } from './tables.ts'

/** A select that has not been written yet. */
export interface SelectBuilder {
  readonly from: string
  readonly where: readonly string[]
  readonly columns: ReadonlyMap<Attr, string>
  /** Its columns are just those of `from`, under the names of their attributes. */
  readonly plain: boolean
}

/** The place of a row in its list, in a select that has been sorted. */
export const rank: Attr = { name: 'rank', type: 'bigint' }

export const sqlOf = ({ columns }: SelectBuilder, attr: Attr): string => must(columns.get(attr), attr.name)

export function selectSql({ from, where }: SelectBuilder, items: readonly string[]): string {
  const filter = where.length > 0 ? `\nwhere ${where.join('\n  and ')}` : ''
  const list = items.join(', ').length > 100 ? items.join(',\n  ') : items.join(', ')
  return `select ${list || '1 as nothing'}\nfrom ${from}${filter}`
}

export class TrinoStatement {
  readonly #catalog: Catalog
  readonly #params: Params
  readonly #clauses: string[] = []
  readonly #names = new Map<Attr, string>()
  readonly #shared = new Map<Plan, SelectBuilder>()
  /** A mapping takes its columns as their table has them, in a type that is known once the scan has been reached. */
  readonly #storedTypes = new Map<Attr, TypeName | undefined>()

  constructor(catalog: Catalog, params: Params) {
    this.#catalog = catalog
    this.#params = params
  }

  /** The plan's rows, under a name by which any later select may read them. */
  rowsOf(plan: Plan): SelectBuilder {
    return entry(this.#shared, plan, () => this.#named(this.#select(plan)))
  }

  /** The whole statement, given its last select. */
  finish(body: string): string {
    return this.#clauses.length > 0 ? `with ${this.#clauses.join(',\n')}\n${body}` : body
  }

  #name(attr: Attr): string {
    const stem = attr.name.replace(/\W+/g, '_').replace(/^[\d_]+|_+$/g, '')
    return entry(this.#names, attr, () => `${stem || 'c'}_${this.#names.size + 1}`)
  }

  #clause(sql: string, attrs: readonly Attr[]): SelectBuilder {
    const from = `t${this.#clauses.length + 1}`
    this.#clauses.push(`${from} as (\n  ${sql.replaceAll('\n', '\n  ')}\n)`)
    return { from, where: [], columns: new Map(attrs.map((attr) => [attr, this.#name(attr)])), plain: true }
  }

  #items(select: SelectBuilder, attrs: readonly Attr[]): string[] {
    return attrs.map((attr) => {
      const [sql, name] = [sqlOf(select, attr), this.#name(attr)]
      return sql === name ? name : `${sql} as ${name}`
    })
  }

  #named(select: SelectBuilder): SelectBuilder {
    if (select.plain && select.where.length === 0) return select
    const attrs = [...select.columns.keys()]
    return this.#clause(selectSql(select, this.#items(select, attrs)), attrs)
  }

  #select(plan: Plan): SelectBuilder {
    switch (plan.kind) {
      case 'scan':
        return this.#scan(plan)
      case 'empty': {
        invariant(!plan.error, 'every table of a plan for Trino has been described')
        const columns = new Map(plan.output.map((attr) => [attr, literalSql(attr.type, null)]))
        return { from: '(values 1)', where: ['false'], columns, plain: false }
      }
      case 'filter':
        return this.#filter(this.#select(plan.input), plan.where)
      case 'project':
        if (plan.place) for (const column of columnsRead(plan.expression)) this.#storedTypes.set(column, undefined)
        return this.#project(this.#select(plan.input), plan)
      case 'union': {
        const inputs = plan.inputs.map((input) => this.#select(input))
        const branches = inputs.map((input) => selectSql(input, this.#items(input, plan.output)))
        return this.#clause(branches.join('\nunion all\n'), plan.output)
      }
      case 'join':
        return this.#join(plan)
      case 'group':
        return this.#group(plan)
      case 'sortLimit':
        return this.#top(plan)
      default:
        throw new EntenteError('INTERNAL', `a plan for Trino has a step of the kind ${plan.kind}`)
    }
  }

  #scan(scan: Scan): SelectBuilder {
    const { from } = scan.select
    const read = scan.output.map((attr) => columnOf(scan, attr))
    const table = tableOf(this.#catalog, scan.source, from, read)
    const columns = scan.output.map((attr, index): [Attr, string] => {
      const stored = must(table.stored[index])
      if (!this.#storedTypes.has(attr))
        return [attr, castSql(stored, attr.type, placeOf(scan.source, from.info.name, [must(read[index])])).sql]
      this.#storedTypes.set(attr, stored.type)
      return [attr, stored.sql]
    })
    return { from: table.sql, where: [], columns: new Map(columns), plain: false }
  }

  #project(select: SelectBuilder, { attr, expression, place }: Project): SelectBuilder {
    const columnSql = (ref: Attr): TypedSql => ({
      sql: sqlOf(select, ref),
      type: this.#storedTypes.get(ref) ?? ref.type,
    })
    const columns = new Map(select.columns).set(
      attr,
      expressionSql(expression, columnSql, this.#params, place ?? attr.name),
    )
    // Only a mapping reads its stored columns, so later selects need not carry them.
    if (place) for (const column of columnsRead(expression)) columns.delete(column)
    return { ...select, columns, plain: false }
  }

  /** The input becomes a CTE first if the filter would repeat a long expression, or has a subquery that could capture a name. */
  #filter(input: SelectBuilder, where: PlanFilter): SelectBuilder {
    const isShort = attrsIn(where).every((attr) => sqlOf(input, attr).length < 60)
    const select = input.plain || (isShort && !hasSubquery(where)) ? input : this.#named(input)
    return { ...select, where: [...select.where, this.#test(select, where)] }
  }

  #test(select: SelectBuilder, where: PlanFilter): string {
    if (isJunction(where)) {
      const tests = where.filters.map((inner) => this.#test(select, inner))
      return tests.length === 0 ? String(where.kind === 'and') : `(${tests.join(` ${where.kind} `)})`
    }
    if (where.kind === 'exists') return this.#exists(where.plan, where.on, where.negated)
    if (where.kind !== 'keys') return trinoCondition(where, sqlOf(select, where.ref), this.#params)
    const on = where.refs.map((ref, index) => [ref, must(where.set.attrs[index])] as const)
    return this.#exists(where.set.of, on, false)
  }

  /** Trino makes a semi-join of `in`, and sends its keys on to the other side's source. */
  #exists(plan: Plan, on: Pairs, negated: boolean): string {
    const { from } = this.rowsOf(plan)
    const equal = this.#equal(on)
    if (on.length > 1) return `${negated ? 'not ' : ''}exists (select 1 from ${from} where ${equal})`
    const test = `${this.#name(must(outerOf(on)[0]))} in (select ${this.#name(must(innerOf(on)[0]))} from ${from})`
    return negated ? `not coalesce(${test}, false)` : test
  }

  #equal(on: Pairs): string {
    outerOf(on).forEach(assertComparable)
    return on.map((pair) => pair.map((attr) => this.#name(attr)).join(' = ')).join(' and ')
  }

  #join({ left, right, on, type }: JoinNode): SelectBuilder {
    const [outer, inner] = [this.#named(this.#select(left)), this.#named(this.#select(right))]
    const own = [...inner.columns].filter(([attr]) => attr !== rank)
    // Both sides may have a rank, and only the left one's goes on.
    const columns = new Map([...outer.columns, ...own])
    if (columns.has(rank)) columns.set(rank, `${outer.from}.${this.#name(rank)}`)
    return { from: `${outer.from} ${type} join ${inner.from} on ${this.#equal(on)}`, where: [], columns, plain: false }
  }

  #group({ input, keys, aggregates }: GroupNode): SelectBuilder {
    keys.forEach(assertComparable)
    const select = this.#named(this.#select(input))
    const names = (attrs: readonly Attr[]): string[] => attrs.map((attr) => this.#name(attr))
    const items = [
      ...names(keys),
      ...aggregates.map((call) => `${aggregateSql(call, names(call.of))} as ${this.#name(call.attr)}`),
    ]
    const sql = `${selectSql(select, items)}\ngroup by ${names(keys).join(', ') || '()'}`
    return this.#clause(sql, [...keys, ...aggregates.map(({ attr }) => attr)])
  }

  /** Trino keeps no more rows of each partition than the bound on their rank lets through. */
  #top({ input, order, per, limit, offset }: SortLimit): SelectBuilder {
    for (const attr of [...per, ...order.map(({ by }) => by)]) assertComparable(attr)
    const select = this.#named(this.#select(input))
    const terms = order.map(
      ({ by, descending, nullsFirst }) =>
        `${this.#name(by)}${descending ? ' desc' : ''} nulls ${nullsFirst ? 'first' : 'last'}`,
    )
    const window = [
      ...(per.length > 0 ? [`partition by ${per.map((attr) => this.#name(attr)).join(', ')}`] : []),
      ...(terms.length > 0 ? [`order by ${terms.join(', ')}`] : []),
    ]
    const columns = new Map(select.columns).set(rank, `row_number() over (${window.join(' ')})`)
    const skip = Number((offset && resolve(offset, this.#params)) ?? 0)
    const keep = limit && resolve(limit, this.#params)
    const where = [
      ...(skip > 0 ? [`${this.#name(rank)} > ${skip}`] : []),
      ...(typeof keep === 'number' ? [`${this.#name(rank)} <= ${skip + keep}`] : []),
    ]
    return { ...this.#named({ ...select, columns, plain: false }), where }
  }
}

const hasSubquery = (where: PlanFilter): boolean =>
  isJunction(where) ? where.filters.some(hasSubquery) : where.kind === 'exists' || where.kind === 'keys'
