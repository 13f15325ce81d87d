/** Local values that mean null, and the value that a local null means. */
import {
  always,
  among,
  and,
  BadValue,
  conditionTest,
  derive,
  isGood,
  never,
  not,
  or,
  readStored,
  type TypeName,
  type Value,
} from '../../values/index.ts'
import { atLeast, exactly, type GoodValue, isNull, type MappingStep, untranslated } from './step.ts'

/**
 * A marker need not be a value of the column's type, as `''` among integers. The source reads such a one as a bad
 * value, which is known here by its text. Null is written as the first marker if the column takes no null.
 */
export function nullMarkers(from: TypeName, markers: readonly GoodValue[], takesNull: boolean): MappingStep {
  const texts = new Set(markers.map(String))
  const cells = markers.map((marker) => readStored(from, marker))
  const good = cells.filter(isGood)
  const isMarker = new Set<Value>(good)
  const blank = takesNull ? null : (good[0] ?? null)
  return {
    from,
    conversion: { kind: 'nulls', stored: [...texts] },
    order: 'none',
    read: (cell) => ((cell instanceof BadValue ? texts.has(cell.stored) : isMarker.has(cell)) ? null : cell),
    write: (value) => value ?? blank,
    translate(condition, ref) {
      if (condition.kind === 'null') {
        if (condition.negated) return atLeast(isNull(ref, true))
        return good.length < cells.length ? untranslated : exactly(or([isNull(ref), among(ref, good)]))
      }
      if (condition.kind === 'in' && condition.negated) {
        const operand = derive(condition.operand, (values) => (values.length === 0 ? values : [...values, ...good]))
        return exactly({ ...condition, ref, operand })
      }
      return exactly(and([{ ...condition, ref }, good.length === 0 ? always : not(among(ref, good))]))
    },
  }
}

export function nullDefault(from: TypeName, fallback: GoodValue): MappingStep {
  return {
    from,
    conversion: { kind: 'default', value: fallback },
    order: 'none',
    read: (cell) => cell ?? fallback,
    write: (value) => value,
    translate(condition, ref) {
      if (condition.kind === 'null') return exactly(condition.negated ? always : never)
      const plain = { ...condition, ref }
      if (condition.operand.kind !== 'literal') return atLeast(or([plain, isNull(ref)]))
      return exactly(conditionTest(condition, [])(fallback) ? or([plain, isNull(ref)]) : plain)
    },
  }
}
