import {
  among,
  BadValue,
  type Condition,
  conditionTest,
  derive,
  isGood,
  literal,
  type Operand,
  or,
  type Typed,
  type TypeName,
  type Value,
} from '../../values/index.ts'
import { atLeast, exactly, type GoodValue, isNull, type MappingStep } from './step.ts'

type Valued = Exclude<Condition<Typed>, { kind: 'null' }>

/** A code table. It is finite, so any condition becomes the list of the codes whose meanings satisfy it. */
export function codeTable(from: TypeName, meanings: ReadonlyMap<GoodValue, Value>): MappingStep {
  const entries = [...meanings]
  const codes = new Map(entries.toReversed().map(([code, meaning]) => [meaning, code]))
  const codesWhere = (test: (meaning: Value) => boolean): GoodValue[] =>
    entries.filter(([, meaning]) => test(meaning)).map(([code]) => code)
  const nullCodes = codesWhere((meaning) => meaning === null)
  const satisfying = (condition: Valued): Operand<GoodValue[]> =>
    derive<unknown, GoodValue[]>(condition.operand, (value) =>
      codesWhere(conditionTest({ ...condition, operand: literal(value) } as Valued, [])),
    )

  return {
    from,
    conversion: { kind: 'codes', codes: new Map(entries.map(([code, meaning]) => [String(code), meaning])) },
    order: 'none',
    read(cell) {
      if (!isGood(cell)) return cell
      const meaning = meanings.get(cell)
      return meaning === undefined ? new BadValue(String(cell), 'is not among the "codes" of its column') : meaning
    },
    write: (value) => codes.get(value) ?? (value === null ? null : undefined),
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
