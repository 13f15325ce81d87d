/** Text that is padded, that holds several fields, or that spells a value of another type. */
import {
  and,
  BadValue,
  cast,
  compareText,
  derive,
  isGood,
  type Operand,
  type RowFilter,
  readText,
  type Typed,
  type TypeName,
  type Value,
} from '../../values/index.ts'
import { atLeast, compared, isNull, type MappingStep, onValues, untranslated } from './step.ts'

/** Every padding of a text sorts from the text itself up to the text and "!", the character after the blank. */
const padded = (ref: Typed, lowest: Operand, highest: Operand): RowFilter =>
  and([compared(ref, 'gte', lowest, String), compared(ref, 'lt', highest, (text) => `${text}!`)])

function extreme(values: readonly Value[], sign: 1 | -1, suffix: string): Value {
  const beats = (a: Value, b: Value): boolean => sign * compareText(a + suffix, b + suffix) > 0
  return values.reduce((best, value) => (best === null || beats(value, best) ? value : best), null)
}

function withoutPadding(text: string): string {
  let end = text.length
  while (text[end - 1] === ' ') end--
  return text.slice(0, end)
}

export const trim: MappingStep = onValues({
  from: 'string',
  conversion: { kind: 'trim' },
  order: 'none',
  read: (value) => withoutPadding(String(value)),
  write: (value) => value,
  translate(condition, ref) {
    if (condition.kind === 'in' && !condition.negated) {
      const lowest = derive(condition.operand, (values) => extreme(values, -1, ''))
      const highest = derive(condition.operand, (values) => extreme(values, 1, '!'))
      return atLeast(padded(ref, lowest, highest))
    }
    if (condition.kind !== 'compare') return untranslated
    const { op, operand } = condition
    if (op === 'eq') return atLeast(padded(ref, operand, operand))
    return op === 'gt' || op === 'gte' ? atLeast({ ...condition, ref }) : untranslated
  },
})

/** One piece of a text. A piece that is empty or absent is null. */
export function piece(separator: string, part: number): MappingStep {
  return {
    from: 'string',
    conversion: { kind: 'split', separator, part },
    order: 'none',
    read: (cell) => (isGood(cell) ? String(cell).split(separator)[part] || null : cell),
    write(value, current) {
      if (current instanceof BadValue) return undefined
      const pieces = current === null ? [] : String(current).split(separator)
      while (pieces.length <= part) pieces.push('')
      pieces[part] = String(value ?? '')
      while (pieces.at(-1) === '') pieces.pop()
      if (pieces.length === 0) return null
      const text = pieces.join(separator)
      return text.split(separator).every((found, index) => found === pieces[index]) ? text : undefined
    },
    translate(condition, ref) {
      if (condition.kind === 'null') return condition.negated ? atLeast(isNull(ref, true)) : untranslated
      if (condition.kind !== 'compare' || condition.op !== 'eq' || part > 0) return untranslated
      const after = (text: Value): string => text + String.fromCodePoint(0x10ffff).repeat(separator.length + 1)
      return atLeast(and([{ ...condition, ref, op: 'gte' }, compared(ref, 'lte', condition.operand, after)]))
    },
  }
}

export function textAs(type: TypeName): MappingStep {
  return onValues({
    from: 'string',
    order: 'none',
    read: (value) => readText(type, String(value)),
    write(value) {
      const text = cast(type, 'string', value)
      return isGood(text) ? text : undefined
    },
    translate: () => untranslated,
  })
}
