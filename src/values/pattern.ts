import { LRUCache } from 'lru-cache'
import { RE2JS } from 're2js'
import { entry } from '../runtime/collections.ts'
import { EntenteError, messageOf, quote } from '../runtime/errors.ts'
import type { PatternSyntax } from './filter.ts'
import { checkRegexCost, paced } from './pattern-cost.ts'

export type Matcher = (text: string) => boolean

/** Matching costs at most the pattern's length times the text's, so the pattern is bounded. */
const patternLengthMax = 1000

const matchers = new LRUCache<string, Matcher>({ max: 500 })

/**
 * The one meaning of a pattern. `like` has `%`, `_` (one code point) and `\` as its escape; `ilike`
 * compares the Unicode lower case of each code point; `regex` is RE2's syntax, found anywhere in the
 * text. None of them backtracks without bound. A malformed pattern is `BAD_INPUT`, and a pattern or
 * a match that costs too much, `LIMIT_EXCEEDED`.
 */
export function matcherOf(syntax: PatternSyntax, pattern: string): Matcher {
  return entry<string, Matcher>(matchers, `${syntax}:${pattern}`, () => {
    if (pattern.length > patternLengthMax) {
      throw new EntenteError('LIMIT_EXCEEDED', `a pattern may have ${patternLengthMax} characters at most`)
    }
    return syntax === 'regex' ? regexMatcher(pattern) : likeMatcher(pattern, syntax === 'ilike')
  })
}

function regexMatcher(pattern: string): Matcher {
  checkRegexCost(pattern)
  let compiled: RE2JS
  try {
    compiled = RE2JS.compile(pattern)
  } catch (cause) {
    throw new EntenteError('BAD_INPUT', `${quote(pattern)} is not a regular expression: ${messageOf(cause)}`, { cause })
  }
  return paced(pattern, compiled.programSize(), (text) => compiled.test(text))
}

export type LikeToken = '%' | '_' | { readonly character: string }

export function likeTokens(pattern: string): LikeToken[] {
  return Array.from(pattern.matchAll(/\\?./gsu), ([token]): LikeToken => {
    if (token === '\\')
      throw new EntenteError('BAD_INPUT', `the pattern ${quote(pattern)} ends with its escape character`)
    return token === '%' || token === '_' ? token : { character: token.startsWith('\\') ? token.slice(1) : token }
  })
}

/** The text that every match of a `like` pattern starts with. */
export function likePrefix(pattern: string): string {
  let prefix = ''
  for (const token of likeTokens(pattern)) {
    if (typeof token === 'string') break
    prefix += token.character
  }
  return prefix
}

function likeMatcher(pattern: string, ignoreCase: boolean): Matcher {
  const fold = (character: string): string => (ignoreCase ? character.toLowerCase() : character)
  const tokens = likeTokens(pattern).map((token) =>
    typeof token === 'string' ? token : { character: fold(token.character) },
  )
  const longestPiece = Math.max(1, ...pattern.split(/(?<!\\)%/).map((piece) => piece.length))
  return paced(pattern, longestPiece, (text) => {
    const characters = Array.from(text, fold)
    // Only the latest `%` ever needs to take more text.
    let [token, position, star, resume] = [0, 0, -1, 0]
    while (position < characters.length) {
      const expected = tokens[token]
      if (expected === '%') [star, resume] = [token++, position]
      else if (expected === '_' || expected?.character === characters[position])
        [token, position] = [token + 1, position + 1]
      else if (star >= 0) [token, position] = [star + 1, ++resume]
      else return false
    }
    while (tokens[token] === '%') token++
    return token === tokens.length
  })
}
