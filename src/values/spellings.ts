/**
 * Keys are often kept as text. A lookup can use that text's index only if it can list every way to spell the
 * value, so a text column holds a whole number or a uuid in a few spellings only.
 */
import { readStored } from './convert.ts'
import { BadValue, type Cell, type TypeName, type Value } from './types.ts'

const wholeDigitsMax = 20

/** The spellings, in a syntax that the engines' regular expressions share. */
export const wholeSpelling = `-?[0-9]{1,${wholeDigitsMax}}`
export const uuidSpelling = ['[0-9a-f]', '[0-9A-F]'].map((hex) => `${hex}{8}(-${hex}{4}){3}-${hex}{12}`).join('|')

const whole = { form: new RegExp(`^${wholeSpelling}$`), reason: 'is not a whole number in plain digits' }
const forms: Partial<Record<TypeName, { readonly form: RegExp; readonly reason: string }>> = {
  int: whole,
  bigint: whole,
  boolean: { form: new RegExp(`^(true|false|${wholeSpelling})$`), reason: 'is not a boolean value' },
  uuid: { form: new RegExp(`^(${uuidSpelling})$`), reason: 'is not a uuid in one letter case' },
}

/** `readStored` for what a source stores as text: `'007'` is an int, but `'7.0'` and `'+7'` are not. */
export function readText(type: TypeName, text: string): Cell {
  const cell = readStored(type, text)
  const rule = forms[type]
  return !rule || cell instanceof BadValue || rule.form.test(text) ? cell : new BadValue(text, rule.reason)
}

/** Every text of at most `lengthMax` characters that `readText` reads as this value. */
export function spellingsOf(type: 'int' | 'bigint' | 'uuid', value: Value, lengthMax = Infinity): string[] {
  const text = String(value)
  if (type === 'uuid') return [text, text.toUpperCase()]
  const digits = text.replace('-', '')
  const signs = text === '0' ? ['', '-'] : [text === digits ? '' : '-']
  const padded = Array.from({ length: wholeDigitsMax - digits.length + 1 }, (_, zeros) => '0'.repeat(zeros) + digits)
  return signs.flatMap((sign) => padded.map((rest) => sign + rest)).filter(({ length }) => length <= lengthMax)
}
