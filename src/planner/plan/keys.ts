/** A run binds a key set to a batch by adding it to the parameters, so operands can read it like any other. */
import { must } from '../../runtime/index.ts'
import type { Operand, Params, Value } from '../../values/index.ts'
import type { Attr, InKeys, KeySet } from './plan.ts'

/** A value; or, for several attributes, a tuple of them. */
export type JoinKey = Value | readonly Value[]

class Batch {
  constructor(
    readonly set: KeySet,
    readonly keys: readonly JoinKey[],
  ) {}
}

export const withKeys = (params: Params, set: KeySet, keys: readonly JoinKey[]): Params => [
  ...params,
  new Batch(set, keys),
]

export function boundKeys(params: Params, set: KeySet): readonly JoinKey[] | undefined {
  for (let index = params.length - 1; index >= 0; index--) {
    const batch = params[index]
    if (!(batch instanceof Batch)) break
    if (batch.set === set) return batch.keys
  }
  return undefined
}

export function keysOperand<T extends JoinKey>(set: KeySet): Operand<readonly T[]> {
  return { kind: 'derived', compute: (params) => (boundKeys(params, set) ?? []) as readonly T[] }
}

export function inKeys(set: KeySet, refs: readonly Attr[]): InKeys {
  const test: InKeys['test'] =
    refs.length === 1
      ? { kind: 'in', ref: must(refs[0]), negated: false, operand: keysOperand(set) }
      : { kind: 'tuples', refs, operand: keysOperand(set) }
  return { kind: 'keys', set, refs, test }
}
