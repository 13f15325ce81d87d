/** Translates `like` patterns to regular expressions for the server. */
import { BSONRegExp } from 'mongodb'
import { capitalsOf, likeTokens } from '../../../src/values/index.ts'

/** Every code point with the same lower case as this one. The server's own `i` flag has other rules. */
function caseVariants(character: string): string[] {
  const lower = character.toLowerCase()
  return [...([...lower].length === 1 ? [lower] : []), ...capitalsOf(lower)]
}

function literalOf(character: string, ignoreCase: boolean): string {
  const variants = ignoreCase ? caseVariants(character) : []
  if (variants.length > 1) return `[${variants.join('')}]`
  return character.replace(/[\\^$.|?*+()[\]{}]/, '\\$&').replace('\0', '\\x00')
}

/** After 10 million steps the server gives a match up, and says that there is none. */
const stepsMax = 8_000_000
const repetitionsMax = 65_535

/** The server's result can be trusted for texts shorter than this. */
export const trustedLength = (pattern: string): number =>
  Math.min(repetitionsMax, Math.floor(stepsMax / (pattern.length + 1)))

/**
 * The text between two `%` is matched at its first occurrence in an atomic group, which loses no match and prevents
 * backtracking. With `lenient`, a text also matches if it has the right prefix and is longer than `trustedLength`.
 */
export function likeExpression(pattern: string, ignoreCase: boolean, lenient = false): BSONRegExp {
  const pieces = ['']
  for (const token of likeTokens(pattern)) {
    if (token === '%') pieces.push('')
    else pieces[pieces.length - 1] += token === '_' ? '.' : literalOf(token.character, ignoreCase)
  }
  const [first, ...middle] = pieces
  const last = middle.pop()
  const end = last === undefined ? '\\z' : last && `.*${last}\\z`
  const rest = middle.map((piece) => `(?>.*?${piece})`).join('') + end
  const searches = middle.length > 0 || Boolean(last)
  // An "or" without `|`, which would keep the server from using an index for the prefix.
  return new BSONRegExp(
    `^${first}${lenient && searches ? `(?!(?!.{${trustedLength(pattern)}})(?!${rest}))` : rest}`,
    's',
  )
}
