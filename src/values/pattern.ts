/**
 * Matches `like` patterns and regular expressions. Matching never backtracks, but a short pattern can still be slow to
 * compile, and a long one slow over much text. Both block the event loop, so both are bounded here.
 */
import { isMainThread } from 'node:worker_threads'
import { LRUCache } from 'lru-cache'
import { RE2JS } from 're2js'
import { EntenteError, entry, messageOf, quote } from '../runtime/index.ts'
import type { PatternSyntax } from './filter.ts'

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
    // After a mismatch it is enough to let the most recent `%` consume one more character.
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

const regexSizeMax = 5000
/** Each `\p{…}` copies a table. */
const unicodeClassesMax = 32
/** To ignore case in a range, the compiler visits each of its code points. */
const foldedPointsMax = 0x20000
/** A pattern's size times a text's length: the most that one match may cost, since it cannot be interrupted. */
const stepsMax = 50_000_000
/** A match of fewer steps takes less time than reading the clock, so it is not timed. */
const timedStepsMin = 500
/** The most time that matching may take in one turn of the event loop. */
const stallMsMax = 1000

const tooCostly = (pattern: string, why: string): EntenteError =>
  new EntenteError('LIMIT_EXCEEDED', `the pattern ${quote(pattern)} ${why}`)

/** Quoted text, an escape, a class, a count, or any other character. */
const regexToken =
  /\\Q.*?(?:\\E|$)|\\[pPx]\{[^}]*\}|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.?|[^\]\\])*\]?|\{\d+(?:,\d*)?\}|./gsu

/** Refuses, before it is compiled, a regular expression that would take long to compile. */
function checkRegexCost(pattern: string): void {
  const tokens = pattern.match(regexToken) ?? []
  if (!(expandedSize(tokens) <= regexSizeMax)) throw tooCostly(pattern, 'repeats too much')
  if ((pattern.match(/\\p/gi)?.length ?? 0) > unicodeClassesMax) {
    throw tooCostly(pattern, `has more than ${unicodeClassesMax} Unicode classes`)
  }
  if (/\(\?[a-z]*i/i.test(pattern) && rangedPoints(tokens) > foldedPointsMax) {
    throw tooCostly(pattern, 'ignores case in too many wide ranges')
  }
}

/** The number of tokens, with each count such as `{3}` written out. */
function expandedSize(tokens: readonly string[]): number {
  const starts: number[] = []
  let size = 0
  let last = 0
  for (const token of tokens) {
    if (token === '(') starts.push(size)
    else if (token === ')') last = size - (starts.pop() ?? 0)
    else if (/^\{\d/.test(token)) {
      const times = Math.max(1, ...(token.match(/\d+/g) ?? []).map(Number))
      size += last * (times - 1)
      last *= times
    } else {
      last = token.startsWith('\\Q') ? token.length : 1
      size += last
    }
  }
  return size
}

/** An upper bound on the code points in the ranges of the character classes, estimated from where each range ends. */
function rangedPoints(tokens: readonly string[]): number {
  const classes = tokens.filter((token) => token.startsWith('[')).join('')
  const ends = Array.from(classes.matchAll(/-(?=\\x\{([0-9a-f]+)\}|(.))/gisu), ([, hex, character = '']) =>
    hex ? Number.parseInt(hex, 16) : (character.codePointAt(0) ?? 0),
  )
  return ends.reduce((sum, end) => sum + Math.min(end, foldedPointsMax), 0)
}

let stallMs = 0

function endStall(): void {
  stallMs = 0
}

/** The same test, but it throws `LIMIT_EXCEEDED` rather than hold up the process. */
function paced(pattern: string, size: number, test: (text: string) => boolean): (text: string) => boolean {
  return (text) => {
    const steps = size * text.length
    if (steps > stepsMax) throw tooCostly(pattern, `is too complex for a text of ${text.length} characters`)
    if (steps < timedStepsMin || !isMainThread) return test(text)
    if (stallMs === 0) setImmediate(endStall)
    const start = performance.now()
    const matches = test(text)
    stallMs += performance.now() - start
    if (stallMs <= stallMsMax) return matches
    endStall()
    throw tooCostly(pattern, 'takes too long over these rows; narrow them with another condition')
  }
}

/** The last code point that has a case. */
const casedMax = 0x1e943

let capitalsByLower: Map<string, string[]> | undefined

/** The other characters whose lower case is this text. */
export function capitalsOf(lower: string): readonly string[] {
  if (!capitalsByLower) {
    capitalsByLower = new Map()
    for (let point = 0; point <= casedMax; point++) {
      const character = String.fromCodePoint(point)
      const folded = character.toLowerCase()
      if (folded !== character) capitalsByLower.set(folded, [...(capitalsByLower.get(folded) ?? []), character])
    }
  }
  return capitalsByLower.get(lower) ?? []
}
