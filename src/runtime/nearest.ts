import { closest } from 'fastest-levenshtein'
import { quote } from './errors.ts'

/** Says that a name is unknown, and which known one is nearest. */
export function unknownName(what: string, name: string, known: Iterable<string>): string {
  const names = [...known]
  const hint = names.length === 0 ? 'there are none' : `did you mean ${quote(closest(name.slice(0, 100), names))}?`
  return `unknown ${what} ${quote(name)}; ${hint}`
}
