/**
 * A `case` whose results are all literals. It is finite, so it can be inverted, and any condition on it can be
 * translated into the list of the codes whose meanings satisfy the condition.
 */
import { entry } from '../runtime/index.ts'
import {
  among,
  BadValue,
  conditionTest,
  derive,
  type GoodValue,
  isGood,
  literal,
  type Operand,
  or,
  type Value,
} from '../values/index.ts'
import type { CaseExpression } from './expression.ts'
import { type Implementation, oneArgument } from './function.ts'
import { atLeast, exactly, isNull, type ValueCondition } from './translation.ts'

const tables = new WeakMap<CaseExpression['branches'], Implementation>()

export const codeTable = (node: CaseExpression): Implementation => entry(tables, node.branches, () => implement(node))

function implement({ branches, unmatched }: CaseExpression): Implementation {
  const entries = branches.map(([code, then]) => [code, then.kind === 'literal' ? then.value : null] as const)
  const meanings = new Map(entries)
  const codes = new Map(entries.toReversed().map(([code, meaning]) => [meaning, code]))
  const codesWhere = (test: (meaning: Value) => boolean): GoodValue[] =>
    entries.filter(([, meaning]) => test(meaning)).map(([code]) => code)
  const nullCodes = codesWhere((meaning) => meaning === null)
  const satisfying = (condition: ValueCondition): Operand<GoodValue[]> =>
    derive<unknown, GoodValue[]>(condition.operand, (value) =>
      codesWhere(conditionTest({ ...condition, operand: literal(value) } as ValueCondition, [])),
    )

  return {
    evaluate(cell) {
      if (!isGood(cell)) return cell
      const meaning = meanings.get(cell)
      return meaning === undefined ? new BadValue(String(cell), unmatched) : meaning
    },
    invert: (value) => oneArgument(codes.get(value) ?? (value === null ? null : undefined)),
    translate(condition, ref) {
      if (condition.kind === 'null') {
        if (nullCodes.length === 0) return exactly({ ...condition, ref })
        return condition.negated ? atLeast(isNull(ref, true)) : exactly(or([isNull(ref), among(ref, nullCodes)]))
      }
      if (condition.kind === 'in' && condition.negated && mayBeEmpty(condition.operand)) {
        // An empty `_nin` admits nulls and unknown codes too.
        return atLeast({ ...condition, ref, operand: satisfying({ ...condition, negated: false }) })
      }
      return exactly({ kind: 'in', ref, negated: false, operand: satisfying(condition) })
    },
  }
}

const mayBeEmpty = (list: Operand<readonly Value[]>): boolean => list.kind !== 'literal' || list.value.length === 0
