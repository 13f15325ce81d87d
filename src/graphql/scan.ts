/**
 * Scans a request's text before any parser sees it. It builds nothing, so input that would overflow a parser's
 * stack or fill the memory is refused in one quick pass. GraphQL and JSON agree on all that matters here.
 */
import { tooManyValues, valuesMax } from '../query/index.ts'
import { EntenteError, type Limits, limitExceeded } from '../runtime/index.ts'

const [quotation, backslash, hash, dollar, colon, comma, newline, carriageReturn] = Buffer.from('"\\#$:,\n\r')
const [openBrace, closeBrace, openBracket, closeBracket, openParen, closeParen] = Buffer.from('{}[]()')
const space = 32
const inObject = -1

/** The request and its `variables` are two objects that the caller did not choose to nest. */
const envelopeDepth = 2

/** Of a name or a number. The longest decimal has about 2,000 digits. */
const wordLengthMax = 4_000

interface Bounds {
  readonly depthMax: number
  readonly tokensMax: number
  /** Arguments of a field, variables of an operation, or members of an object. */
  readonly membersMax: number
}

export function scanGraphql(text: string, limits: Limits): void {
  scan(text, limits, { depthMax: limits.depth, tokensMax: limits.tokens, membersMax: limits.fields })
}

export function scanJson(text: string, limits: Limits): void {
  scan(text, limits, { depthMax: limits.depth + envelopeDepth, tokensMax: Infinity, membersMax: Infinity })
}

function scan(text: string, limits: Limits, { depthMax, tokensMax, membersMax }: Bounds): void {
  /** For each open list, its elements so far. */
  const open: number[] = []
  let openObjects = 0
  /** The lists, and the objects within them. */
  let containers = 0
  let tokens = 0
  /** The colons so far within the innermost braces or parentheses, and within the enclosing ones. */
  let members = 0
  const outerMembers: number[] = []
  for (let at = 0; at < text.length; at++) {
    const char = text.charCodeAt(at)
    if (char <= space || char === comma) continue
    if (char === hash) {
      at = endOfLine(text, at)
      continue
    }
    if (++tokens > tokensMax) throw limitExceeded(limits, 'tokens', 'the query is too long; send data as variables')
    if (char === openBrace || char === openParen) {
      if (outerMembers.push(members) > 2 * depthMax) throw tooDeep(limits)
      members = 0
    } else if (char === closeBrace || char === closeParen) members = outerMembers.pop() ?? 0
    else if (char === colon && ++members > membersMax) {
      throw limitExceeded(limits, 'fields', 'a field has too many arguments, or an object too many members')
    }
    if (char === closeBrace || char === closeBracket) {
      if (open.pop() === inObject) openObjects--
      continue
    }
    const elements = open.at(-1) ?? inObject
    if (elements !== inObject && char !== dollar) {
      if (elements >= limits.listLength) throw limitExceeded(limits, 'listLength', 'a list is too long')
      open[open.length - 1] = elements + 1
    }
    if (char === quotation) at = endOfString(text, at)
    else if (isWordPart(char)) at = endOfWord(text, at)
    else if (char === openBrace || char === openBracket) {
      open.push(char === openBrace ? inObject : 0)
      if (char === openBrace) openObjects++
      if (open.length > openObjects && ++containers > valuesMax(limits)) throw tooManyValues(limits)
      if (openObjects > depthMax || open.length - openObjects > depthMax) throw tooDeep(limits)
    }
  }
}

const tooDeep = (limits: Limits): EntenteError => limitExceeded(limits, 'depth', 'the request is nested too deeply')

function endOfWord(text: string, start: number): number {
  let end = start
  while (end + 1 < text.length && isWordPart(text.charCodeAt(end + 1))) {
    if (++end - start >= wordLengthMax) {
      throw new EntenteError('LIMIT_EXCEEDED', `a name or a number may have ${wordLengthMax} characters at most`)
    }
  }
  return end
}

/** Letters, digits, `_`, and the `+`, `-` and `.` of numbers. */
function isWordPart(char: number): boolean {
  const lower = char | 32
  return (
    (lower >= 97 && lower <= 122) ||
    (char >= 48 && char <= 57) ||
    char === 95 ||
    char === 43 ||
    char === 45 ||
    char === 46
  )
}

function endOfString(text: string, start: number): number {
  if (text.startsWith('"""', start)) {
    let end = text.indexOf('"""', start + 3)
    while (end >= 0 && text.charCodeAt(end - 1) === backslash) end = text.indexOf('"""', end + 3)
    return end < 0 ? text.length : end + 2
  }
  let at = start + 1
  while (at < text.length && text.charCodeAt(at) !== quotation) at += text.charCodeAt(at) === backslash ? 2 : 1
  return at
}

function endOfLine(text: string, start: number): number {
  let at = start
  while (at < text.length && text.charCodeAt(at) !== newline && text.charCodeAt(at) !== carriageReturn) at++
  return at
}
