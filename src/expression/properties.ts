/** Derives the properties of a whole expression from those that its functions declare. */
import { must } from '../runtime/index.ts'
import {
  addDecimals,
  always,
  type Condition,
  conditionTest,
  mapLeaves,
  multiplyDecimals,
  never,
  type Typed,
} from '../values/index.ts'
import { type Application, applicationOf } from './evaluate.ts'
import type { Expression } from './expression.ts'
import type { Implementation, Linear, Monotonicity } from './function.ts'
import { exactly, type FilterTranslation, untranslated } from './translation.ts'

function unaryApplication(node: Expression): (Implementation & { readonly arg: Expression }) | undefined {
  const { implementation, args: [arg, other] = [] }: Partial<Application> = applicationOf(node) ?? {}
  return implementation && arg && !other ? { ...implementation, arg } : undefined
}

/** Unless `none`, the expression reads one column, is strictly monotone in it, and is null only where it is null. */
export function monotonicityOf(node: Expression): Monotonicity {
  if (node.kind === 'column') return 'same'
  const { order = 'none', arg } = unaryApplication(node) ?? {}
  const inner = arg ? monotonicityOf(arg) : 'none'
  if (order === 'none' || inner === 'none') return 'none'
  return order === inner ? 'same' : 'reversed'
}

/** Defined if the expression is an exact linear function of one column. */
export function linearityOf(node: Expression): Linear | undefined {
  if (node.kind === 'column') return { factor: '1', offset: '0' }
  const { linear, arg } = unaryApplication(node) ?? {}
  const inner = arg && linearityOf(arg)
  if (!linear || !inner) return undefined
  const { factor, offset } = linear
  return {
    factor: multiplyDecimals(inner.factor, factor),
    offset: addDecimals(multiplyDecimals(inner.offset, factor), offset),
  }
}

/** Whether the expression is one column with 0 in place of null, and the column's other values are greater than 0. */
export function isZeroForNull(node: Expression): boolean {
  const { zeroForNull = false, arg } = unaryApplication(node) ?? {}
  return zeroForNull && arg?.kind === 'column'
}

/** Restates a condition on the expression's value as a filter on its columns, which a source may be able to apply. */
export function translateCondition(node: Expression, condition: Condition<Typed>): FilterTranslation {
  if (node.kind === 'column') return exactly({ ...condition, ref: node.ref })
  if (node.kind === 'literal') {
    if (condition.kind !== 'null' && condition.operand.kind !== 'literal') return untranslated
    return exactly(conditionTest(condition, [])(node.value) ? always : never)
  }
  const { implementation, args = [] } = applicationOf(node) ?? {}
  const refs = args.map(({ type }): Typed => ({ name: 'argument', type }))
  const outer = implementation?.translate?.(condition, ...refs) ?? untranslated
  let { exact } = outer
  const filter = mapLeaves(outer.filter, (leaf: Condition<Typed>) => {
    const inner = translateCondition(must(args[refs.indexOf(leaf.ref)], 'a condition on an argument'), leaf)
    exact &&= inner.exact
    return inner.filter
  })
  return { filter, exact }
}
