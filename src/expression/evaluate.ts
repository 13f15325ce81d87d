/** Compiles an expression to closures, once: one that evaluates it on a row, and one that inverts it for a write. */
import { invariant, must } from '../runtime/index.ts'
import { BadValue, type Cell, isGood, type Params, type Typed, type Value } from '../values/index.ts'
import { castImplementation } from './cast.ts'
import { codeTable } from './code-table.ts'
import { type CaseExpression, type Expression, isCodeTable } from './expression.ts'
import type { Implementation } from './function.ts'

export type Evaluator = (row: readonly Cell[], params?: Params) => Cell

/** A node seen as a function and its arguments. Calls, casts, code tables and opaque nodes are all treated so. */
export interface Application {
  readonly implementation: Implementation
  readonly args: readonly Expression[]
}

export function applicationOf(node: Expression): Application | undefined {
  switch (node.kind) {
    case 'call':
      return { implementation: node.fn.implement(node.options), args: node.args }
    case 'cast':
      return { implementation: castImplementation(node.input.type, node.type), args: [node.input] }
    case 'opaque':
      return { implementation: node.run, args: [node.input] }
    case 'case':
      return isCodeTable(node) ? { implementation: codeTable(node), args: [node.input] } : undefined
    default:
      return undefined
  }
}

function positionIn(layout: readonly Typed[], ref: Typed): number {
  const index = layout.indexOf(ref)
  invariant(index >= 0, `the row has a cell for ${ref.name}`)
  return index
}

/** `layout` names the column in each cell of the rows. */
export function compileExpression(node: Expression, layout: readonly Typed[]): Evaluator {
  if (node.kind === 'column') {
    const index = positionIn(layout, node.ref)
    return (row) => row[index] ?? null
  }
  if (node.kind === 'literal') return () => node.value
  if (node.kind === 'parameter') return (_, params) => must(params, 'parameters')[node.index] as Value
  if (node.kind === 'case' && !isCodeTable(node)) return compileCase(node, layout)
  const { implementation, args } = must(applicationOf(node))
  const { evaluate } = implementation
  const inputs = args.map((arg) => compileExpression(arg, layout))
  const [first, second, third] = inputs
  if (first && !second) return (row, params) => evaluate(first(row, params))
  if (first && second && !third) return (row, params) => evaluate(first(row, params), second(row, params))
  return (row, params) => evaluate(...inputs.map((input) => input(row, params)))
}

function compileCase({ input, branches, unmatched }: CaseExpression, layout: readonly Typed[]): Evaluator {
  const operand = compileExpression(input, layout)
  const results = new Map(branches.map(([when, then]) => [when, compileExpression(then, layout)]))
  return (row, params) => {
    const cell = operand(row, params)
    if (!isGood(cell)) return cell
    const result = results.get(cell)
    return result ? result(row, params) : new BadValue(String(cell), unmatched)
  }
}

/**
 * Assigns to `row` the column values for which the expression should give `result`, and returns whether there are any.
 * They are only a candidate, which the caller must verify by evaluating it. `current` is the row before the write.
 */
export type Inverse = (result: Value, current: readonly Cell[], row: Value[]) => boolean

/** `undefined` if some function in the expression is not invertible. */
export function compileInverse(node: Expression, layout: readonly Typed[]): Inverse | undefined {
  if (node.kind === 'column') {
    const index = positionIn(layout, node.ref)
    return (result, _, row) => {
      row[index] = result
      return true
    }
  }
  const { implementation: { invert } = {}, args = [] } = applicationOf(node) ?? {}
  const inverses = args.flatMap((arg) => compileInverse(arg, layout) ?? [])
  if (!invert || inverses.length < args.length) return undefined
  const first = compileExpression(must(args[0]), layout)
  return (result, current, row) => {
    const values = invert(result, () => first(current))
    return values !== undefined && inverses.every((inverse, index) => inverse(values[index] ?? null, current, row))
  }
}
