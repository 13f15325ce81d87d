/**
 * The typed expression tree. Nodes are immutable data, and a call refers to its function's one declaration, so only an
 * `opaque` node holds closures. `evaluate.ts` compiles a tree, and `properties.ts` derives what the planner needs of it.
 */
import { invariant, perObject } from '../runtime/index.ts'
import type { GoodValue, Typed, TypeName, Value } from '../values/index.ts'
import type { Implementation, ScalarFunction } from './function.ts'

export type Expression =
  /** A column of a table or an attribute of a plan. References are compared by identity. */
  | { readonly kind: 'column'; readonly type: TypeName; readonly ref: Typed }
  | { readonly kind: 'literal'; readonly type: TypeName; readonly value: Value }
  /** The value at `index` in the run's `Params`. */
  | { readonly kind: 'parameter'; readonly type: TypeName; readonly index: number }
  | CallExpression
  | CaseExpression
  /** A conversion by the rules of `readStored`. A value that the new type cannot hold becomes a bad value. */
  | { readonly kind: 'cast'; readonly type: TypeName; readonly input: Expression }
  /** A user's JavaScript function, which only this process can evaluate. */
  | { readonly kind: 'opaque'; readonly type: TypeName; readonly input: Expression; readonly run: Implementation }

interface CallExpression {
  readonly kind: 'call'
  readonly type: TypeName
  readonly fn: ScalarFunction<object>
  readonly args: readonly Expression[]
  /** The arguments that are fixed when the tree is built, such as a format or a time zone. */
  readonly options: object
}

/** `CASE input WHEN … THEN … END`. A null or bad input is also the result. */
export interface CaseExpression {
  readonly kind: 'case'
  readonly type: TypeName
  readonly input: Expression
  readonly branches: readonly (readonly [when: GoodValue, then: Expression])[]
  /** There is no `ELSE`: an input that matches no branch becomes a bad value with this reason. */
  readonly unmatched: string
}

export const columnRef = (ref: Typed): Expression => ({ kind: 'column', type: ref.type, ref })

export const literalOf = (type: TypeName, value: Value): Expression => ({ kind: 'literal', type, value })

export const castAs = (type: TypeName, input: Expression): Expression =>
  input.type === type ? input : { kind: 'cast', type, input }

/** Throws `BAD_INPUT` if the function rejects its options, such as an unknown time zone. */
export function callTo<Options extends object>(
  fn: ScalarFunction<Options>,
  args: readonly Expression[],
  options: Options,
): Expression {
  const types = args.map(({ type }) => type)
  const type = fn.resultType(types, options)
  invariant(type, `${fn.name} takes arguments of the types (${types.join(', ')})`)
  fn.implement(options)
  return { kind: 'call', type, fn, args, options }
}

function childrenOf(expression: Expression): readonly Expression[] {
  if (expression.kind === 'call') return expression.args
  if (expression.kind === 'case') return [expression.input, ...expression.branches.map(([, then]) => then)]
  return 'input' in expression ? [expression.input] : []
}

/** The expression and all those inside it, parents first. */
export const subexpressionsOf = (expression: Expression): Expression[] => [
  expression,
  ...childrenOf(expression).flatMap(subexpressionsOf),
]

/** The distinct columns that the expression reads, from left to right. */
export const columnsRead = perObject((expression: Expression): readonly Typed[] => [
  ...new Set(subexpressionsOf(expression).flatMap((node) => (node.kind === 'column' ? [node.ref] : []))),
])

/** Replaces each column by an expression of the same type. */
export function substituteColumns(expression: Expression, replace: (ref: Typed) => Expression): Expression {
  const inner = (child: Expression): Expression => substituteColumns(child, replace)
  switch (expression.kind) {
    case 'column': {
      const replacement = replace(expression.ref)
      invariant(replacement.type === expression.type, 'a substitution keeps the type of the column')
      return replacement
    }
    case 'literal':
    case 'parameter':
      return expression
    case 'call':
      return { ...expression, args: expression.args.map(inner) }
    case 'case': {
      // A code table keeps its array of branches, by which its lookup maps are cached.
      const { input, branches } = expression
      const replaced = isCodeTable(expression) ? branches : branches.map(([when, then]) => [when, inner(then)] as const)
      return { ...expression, input: inner(input), branches: replaced }
    }
    default:
      return { ...expression, input: inner(expression.input) }
  }
}

export const isCodeTable = ({ branches }: CaseExpression): boolean =>
  branches.every(([, then]) => then.kind === 'literal')
