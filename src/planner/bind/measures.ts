import type { Field } from '../../catalog/index.ts'
import type { Measure } from '../../query/index.ts'
import { BadValue, type Cell, divideDecimals, scaleOf } from '../../values/index.ts'
import type { AggregateCall, Attr, Plan } from '../plan/plan.ts'
import { compute } from '../plan/tree.ts'

/** More digits than a double holds. */
const quotientDigits = 36

function average([sum = null, count = null]: readonly Cell[]): Cell {
  if (sum === null || sum instanceof BadValue) return sum
  if (typeof sum === 'number' || /^-?\d{1,15}$/.test(String(sum))) return Number(sum) / Number(count)
  return Number(divideDecimals(String(sum), String(count), scaleOf(String(sum)) + quotientDigits, 'floor'))
}

/** Collects measures over one set of rows, and breaks them into folds that can be computed in parts. */
export class Measures {
  readonly #attrOf: (field: Field) => Attr
  readonly #folds = new Map<string, AggregateCall>()
  readonly #results = new Map<string, Attr>()
  readonly #finishers: ((input: Plan) => Plan)[] = []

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
    return this.#fold('count', fields, distinct)
  }

  over(input: Plan, keys: readonly Attr[]): Plan {
    const grouped: Plan = { kind: 'group', input, keys, folds: [...this.#folds.values()] }
    return this.#finishers.reduce<Plan>((plan, finish) => finish(plan), grouped)
  }

  #add({ name, type, fn, fields, distinct }: Measure): Attr {
    if (fn !== 'count' && fn !== 'avg') return this.#fold(fn, fields, false)
    const attr = { name, type }
    const count = this.count(fields, distinct)
    if (fn === 'count') {
      this.#finishers.push((input) => ({
        ...compute(input, attr, [count], ([cell]) => Number(cell), { kind: 'cast' }),
        order: 'same',
      }))
    } else {
      const sum = this.#fold('sum', fields, false)
      this.#finishers.push((input) => compute(input, attr, [sum, count], average, { kind: 'average' }))
    }
    return attr
  }

  #fold(fn: AggregateCall['fn'], fields: readonly Field[], distinct: boolean): Attr {
    const name = `${fn}(${distinct ? 'distinct ' : ''}${fields.map((field) => field.name).join(', ')})`
    const known = this.#folds.get(name)
    if (known) return known.attr
    const type = fields[0]?.type ?? 'numeric'
    const attr: Attr = { name, type: fn === 'count' || (fn === 'sum' && type !== 'float') ? 'numeric' : type }
    this.#folds.set(name, { attr, fn, of: fields.map(this.#attrOf), distinct })
    return attr
  }
}
