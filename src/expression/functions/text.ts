/** Functions on text that is padded, holds several fields or a part of one, or spells a value of another type. */
import {
  and,
  BadValue,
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
import { tryCast } from '../cast.ts'
import { defineFunction, signature, strict } from '../function.ts'
import { atLeast, compared, exactly, isNull, untranslated } from '../translation.ts'

/** A text with any trailing blanks sorts between the text itself and the text followed by "!", the next character. */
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

const trimming = strict({
  evaluate: (value) => withoutPadding(String(value)),
  invert: (value) => value,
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

/** Removes trailing blanks. */
export const trimEnd = defineFunction({
  name: 'trim_end',
  resultType: signature('string', 'string'),
  implement: () => trimming,
  trino: (_, __, { sql }) => `rtrim(${sql}, ' ')`,
})

/** One piece of a text, counted from 0. A piece that is empty or absent is null. */
export const splitPart = defineFunction<{ readonly separator: string; readonly part: number }>({
  name: 'split_part',
  resultType: signature('string', 'string'),
  implement: ({ separator, part }) => ({
    evaluate: (cell) => (isGood(cell) ? String(cell).split(separator)[part] || null : cell),
    invert(value, currentText) {
      const current = currentText()
      if (current instanceof BadValue) return undefined
      const pieces = current === null ? [] : String(current).split(separator)
      while (pieces.length <= part) pieces.push('')
      pieces[part] = String(value ?? '')
      while (pieces.at(-1) === '') pieces.pop()
      if (pieces.length === 0) return [null]
      const text = pieces.join(separator)
      return text.split(separator).every((found, index) => found === pieces[index]) ? [text] : undefined
    },
    translate(condition, ref) {
      if (condition.kind === 'null') return condition.negated ? atLeast(isNull(ref, true)) : untranslated
      if (condition.kind !== 'compare' || condition.op !== 'eq' || part > 0) return untranslated
      const after = (text: Value): string => text + String.fromCodePoint(0x10ffff).repeat(separator.length + 1)
      return atLeast(and([{ ...condition, ref, op: 'gte' }, compared(ref, 'lte', condition.operand, after)]))
    },
  }),
  trino: ({ text }, { separator, part }, { sql }) => `nullif(split_part(${sql}, ${text(separator)}, ${part + 1}), '')`,
})

/** Joins those of its `count` arguments that are not null. It is null if all of them are. */
export const concatenate = defineFunction<{ readonly separator: string; readonly count: number }>({
  name: 'concatenate',
  resultType: signature('string', 'string'),
  implement: ({ separator, count }) => ({
    evaluate(...cells) {
      const texts = cells.filter((cell) => cell !== null)
      return texts.find((cell) => cell instanceof BadValue) ?? (texts.length === 0 ? null : texts.join(separator))
    },
    ...(separator !== '' && {
      invert(text) {
        const pieces = text === null ? [] : String(text).split(separator)
        // The last argument takes all the pieces that are left.
        if (pieces.length > count) pieces.push(pieces.splice(count - 1).join(separator))
        return pieces
      },
    }),
    translate: (condition, ...refs) =>
      condition.kind === 'null' && !condition.negated ? exactly(and(refs.map((ref) => isNull(ref)))) : untranslated,
  }),
  trino: ({ sharing, text }, { separator }, ...args) =>
    sharing(
      `filter(array[${args.map(({ sql }) => sql).join(', ')}], piece -> piece is not null)`,
      (v) => `if(cardinality(${v}) > 0, array_join(${v}, ${text(separator)}))`,
    ),
})

/** Reads text as another type. Unlike a cast, it accepts only the spellings that `readText` allows in a text column. */
export const parseText = defineFunction<{ readonly type: TypeName }>({
  name: 'parse_text',
  resultType: (args, { type }) => signature('string', type)(args),
  implement: ({ type }) =>
    strict({ evaluate: (value) => readText(type, String(value)), invert: (value) => tryCast(type, 'string', value) }),
  trino: (syntax, { type }, text) => syntax.cast(text, type),
})
