import type { Value } from './types.ts'

/** What one run supplies to a cached plan or statement: values, lists of values, lists of keys. */
export type Params = readonly unknown[]

/** A value that is known now, or only at run time. `derived` computes one from others, as a converter does. */
export type Operand<T = Value> =
  | { readonly kind: 'literal'; readonly value: T }
  | { readonly kind: 'param'; readonly index: number }
  | { readonly kind: 'derived'; readonly compute: (params: Params) => T }

export const literal = <T>(value: T): Operand<T> => ({ kind: 'literal', value })

export const param = <T = Value>(index: number): Operand<T> => ({ kind: 'param', index })

export function resolve<T>(operand: Operand<T>, params: Params): T {
  if (operand.kind === 'literal') return operand.value
  return operand.kind === 'param' ? (params[operand.index] as T) : operand.compute(params)
}

export function derive<T, U>(operand: Operand<T>, convert: (value: T) => U): Operand<U> {
  if (operand.kind === 'literal') return literal(convert(operand.value))
  return { kind: 'derived', compute: (params) => convert(resolve(operand, params)) }
}
