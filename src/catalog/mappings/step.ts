/**
 * A mapping is a chain of steps from a local column to its field. Each step reads forward, writes backward, and
 * restates a condition on what it gives as a filter on what it takes.
 */
import {
  always,
  type Cell,
  type Comparison,
  type Condition,
  derive,
  isGood,
  mapLeaves,
  type Operand,
  type RowFilter,
  type Typed,
  type TypeName,
  type Value,
} from '../../values/index.ts'
import type { Conversion, FilterTranslation, Mapping } from '../model.ts'

export type GoodValue = NonNullable<Value>

export interface MappingStep {
  /** The type that it takes. */
  readonly from: TypeName
  readonly conversion?: Conversion | undefined
  readonly order: Mapping['order']
  read(cell: Cell): Cell
  /**
   * The best candidate, or `undefined` if there is none. It may be wrong: the mapping reads it back before anything
   * is stored. `current` is what the step takes so far.
   */
  readonly write?: ((value: Value, current: Cell) => Value | undefined) | undefined
  /** `ref` is what the step takes. */
  translate(condition: Condition<Typed>, ref: Typed): FilterTranslation
}

export const exactly = (filter: RowFilter): FilterTranslation => ({ filter, exact: true })
export const atLeast = (filter: RowFilter): FilterTranslation => ({ filter, exact: false })
export const untranslated = atLeast(always)

export const isNull = (ref: Typed, negated = false): Condition<Typed> => ({ kind: 'null', ref, negated })

/** `convert` gives `undefined` where no local value will do. */
export function compared(
  ref: Typed,
  op: Comparison,
  operand: Operand,
  convert: (value: GoodValue) => Value | undefined,
): Condition<Typed> {
  return {
    kind: 'compare',
    ref,
    op,
    operand: derive(operand, (value) => (value === null ? null : (convert(value) ?? null))),
  }
}

/** For a step that has one local value for each of its own, or none: `_eq`, `_in` and `_nin` keep their form. */
export function byEquality(
  condition: Condition<Typed>,
  ref: Typed,
  localOf: (value: GoodValue) => Value | undefined,
): FilterTranslation | undefined {
  if (condition.kind === 'compare' && condition.op === 'eq')
    return exactly(compared(ref, 'eq', condition.operand, localOf))
  if (condition.kind !== 'in') return undefined
  const operand = derive(condition.operand, (values) => values.filter(isGood).map(localOf).filter(isGood))
  return { filter: { ...condition, ref, operand }, exact: !condition.negated }
}

export interface ValueStep extends Pick<MappingStep, 'from' | 'conversion' | 'order'> {
  read(value: GoodValue): Cell
  readonly write?: ((value: GoodValue) => Value | undefined) | undefined
  translate(condition: Exclude<Condition<Typed>, { kind: 'null' }>, ref: Typed): FilterTranslation
}

/** A step that leaves nulls and bad values as they are, and makes no null of anything else. */
export function onValues({ read, write, translate, ...rest }: ValueStep): MappingStep {
  return {
    ...rest,
    read: (cell) => (isGood(cell) ? read(cell) : cell),
    write: write && ((value) => (value === null ? null : write(value))),
    translate: (condition, ref) =>
      condition.kind === 'null' ? exactly({ ...condition, ref }) : translate(condition, ref),
  }
}

/** Restates each condition of a translation in turn. */
export function further(
  outer: FilterTranslation,
  translate: (condition: Condition<Typed>) => FilterTranslation,
): FilterTranslation {
  let { exact } = outer
  const filter = mapLeaves(outer.filter, (condition: Condition<Typed>) => {
    const inner = translate(condition)
    exact &&= inner.exact
    return inner.filter
  })
  return { filter, exact }
}

/** The steps as one, for a column of this name. With no steps, it changes nothing. */
export class MappingChain {
  constructor(readonly steps: readonly MappingStep[]) {}

  get conversions(): Conversion[] {
    return this.steps.flatMap(({ conversion }) => conversion ?? [])
  }

  get order(): Mapping['order'] {
    const orders = this.steps.map(({ order }) => order)
    if (orders.includes('none')) return 'none'
    return orders.includes('reversed') ? 'reversed' : 'same'
  }

  get writable(): boolean {
    return this.steps.every(({ write }) => write)
  }

  read(stored: Cell): Cell {
    let cell = stored
    for (const step of this.steps) cell = step.read(cell)
    return cell
  }

  write(value: Value, current: Cell, index = 0): Value | undefined {
    const step = this.steps[index]
    if (!step) return value
    const wanted = this.write(value, step.read(current), index + 1)
    return wanted === undefined ? undefined : step.write?.(wanted, current)
  }

  translate(translation: FilterTranslation, name: string): FilterTranslation {
    return this.steps.reduceRight(
      (outer, step) => further(outer, (condition) => step.translate(condition, { name, type: step.from })),
      translation,
    )
  }
}
