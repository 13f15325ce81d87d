/** `like` and `ilike` in terms of a case-sensitive `LIKE`, since no engine folds case just as Entente does. */
import { likeTokens } from '../../../src/values/pattern.ts'

/** The last code point that has a case. */
const casedMax = 0x1e943

let capitalsByLower: Map<string, string[]> | undefined

/** The other characters whose lower case is this text. */
function capitalsOf(lower: string): readonly string[] {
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

export interface LikePattern {
  /** With `\` as its escape. */
  readonly pattern: string
  /** Characters to replace in the text first, and by what. */
  readonly folds: ReadonlyMap<string, string>
}

export function likeOf(pattern: string, ignoreCase: boolean): LikePattern {
  const folds = new Map<string, string>()
  const fold = (character: string): string => {
    const lower = character.toLowerCase()
    // The lower case of İ is two code points, which no single one equals.
    if (Array.from(lower).length > 1) return character
    for (const capital of capitalsOf(lower)) folds.set(capital, lower)
    return lower
  }
  const parts = likeTokens(pattern).map((token) =>
    typeof token === 'string'
      ? token
      : (ignoreCase ? fold(token.character) : token.character).replace(/[%_\\]/, '\\$&'),
  )
  return { pattern: parts.join(''), folds }
}

/** The least text after all that start with the prefix; `undefined` if there is none. */
export function afterPrefix(prefix: string): string | undefined {
  const points = Array.from(prefix, (character) => character.codePointAt(0) ?? 0)
  while (points.at(-1) === 0x10ffff) points.pop()
  const last = points.pop()
  return last === undefined ? undefined : String.fromCodePoint(...points, last === 0xd7ff ? 0xe000 : last + 1)
}
