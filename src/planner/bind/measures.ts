/**
 * Binds a query's aggregates, such as `avg`, to aggregate calls that can be computed in parts, and projections on
 * those.
 */
import type { Field } from '../../catalog/index.ts'
import { average, callTo, columnRef, countAsInt } from '../../expression/index.ts'
import type { Measure } from '../../query/index.ts'
import type { AggregateCall, Attr, LogicalPlan } from '../plan/plan.ts'
import { project } from '../plan/tree.ts'

/** Collects the measures over one set of rows, so that they share one grouping. */
export class Measures {
  readonly #attrOf: (field: Field) => Attr
  readonly #aggregates = new Map<string, AggregateCall>()
  readonly #results = new Map<string, Attr>()
  readonly #finishers: ((input: LogicalPlan) => LogicalPlan)[] = []

  constructor(attrOf: (field: Field) => Attr) {
    this.#attrOf = attrOf
  }

  attr(measure: Measure): Attr {
    const attr = this.#results.get(measure.name) ?? this.#add(measure)
    this.#results.set(measure.name, attr)
    return attr
  }

  /** The number of rows where none of the fields is null, as a `numeric`. */
  count(fields: readonly Field[] = [], distinct = false): Attr {
    return this.#aggregate('count', fields, distinct)
  }

  over(input: LogicalPlan, keys: readonly Attr[]): LogicalPlan {
    const grouped: LogicalPlan = { kind: 'group', input, keys, aggregates: [...this.#aggregates.values()] }
    return this.#finishers.reduce<LogicalPlan>((plan, finish) => finish(plan), grouped)
  }

  #add({ name, type, fn, fields, distinct }: Measure): Attr {
    if (fn !== 'count' && fn !== 'avg') return this.#aggregate(fn, fields, false)
    const attr = { name, type }
    const count = this.count(fields, distinct)
    if (fn === 'count') {
      this.#finishers.push((input) => project(input, attr, callTo(countAsInt, [columnRef(count)], {})))
    } else {
      const sum = this.#aggregate('sum', fields, false)
      this.#finishers.push((input) => project(input, attr, callTo(average, [sum, count].map(columnRef), {})))
    }
    return attr
  }

  #aggregate(fn: AggregateCall['fn'], fields: readonly Field[], distinct: boolean): Attr {
    const name = `${fn}(${distinct ? 'distinct ' : ''}${fields.map((field) => field.name).join(', ')})`
    const known = this.#aggregates.get(name)
    if (known) return known.attr
    const type = fields[0]?.type ?? 'numeric'
    const attr: Attr = { name, type: fn === 'count' || (fn === 'sum' && type !== 'float') ? 'numeric' : type }
    this.#aggregates.set(name, { attr, fn, of: fields.map(this.#attrOf), distinct })
    return attr
  }
}
