/** A condition on one value, with the meaning that it has in Entente. Only whether it is true matters. */
import type { TypedSql } from '../expression/index.ts'
import { quote } from '../runtime/index.ts'
import {
  type Comparison,
  type Condition,
  likeTokens,
  matcherOf,
  type Params,
  type PatternSyntax,
  resolve,
  type Typed,
  type TypeName,
  type Value,
} from '../values/index.ts'
import { asDouble } from './casts.ts'
import { cannotRun, literalSql, text } from './sql.ts'

const operators = { eq: '=', neq: '<>', gt: '>', gte: '>=', lt: '<', lte: '<=' } as const

/** Trino holds JSON as text, in which one value has many spellings, so it cannot compare JSON as Entente does. */
export function assertComparable({ name, type }: Typed): void {
  if (type === 'json') throw cannotRun(`it compares, sorts or groups the JSON field ${name}`)
}

export function trinoCondition(condition: Condition<Typed>, sql: string, params: Params): string {
  if (condition.kind === 'null') return `${sql} is ${condition.negated ? 'not null' : 'null'}`
  assertComparable(condition.ref)
  const { type } = condition.ref
  if (condition.kind === 'compare') return compared({ sql, type }, condition.op, resolve(condition.operand, params))
  const not = condition.negated ? 'not ' : ''
  if (condition.kind === 'match') return not + matching(sql, condition.syntax, resolve(condition.operand, params))
  const list = resolve(condition.operand, params)
  if (list.length === 0) return String(condition.negated)
  if (!list.some((value) => isExtreme(type, value)))
    return `${sql} ${not}in (${list.map((value) => literalSql(type, value)).join(', ')})`
  return `${not}(${list.map((value) => compared({ sql, type }, 'eq', value)).join(' or ')})`
}

/** Trino compares decimals in one type, which has no room for both a very long number and a column's values. */
const isExtreme = (type: TypeName, value: Value): boolean =>
  type === 'numeric' && /^-?\d{21}|\.\d{13}/.test(String(value))

function compared({ sql, type }: TypedSql, op: Comparison, value: Value): string {
  const exactly = `${sql} ${operators[op]} ${literalSql(type, value)}`
  if (!isExtreme(type, value)) return exactly
  // Rounding keeps the order of the numbers that it keeps apart.
  const [left, right] = [asDouble(sql), literalSql('float', value)]
  return `if(${left} = ${right}, ${exactly}, ${left} ${operators[op]} ${right})`
}

function matching(sql: string, syntax: PatternSyntax, pattern: string): string {
  // A pattern that is malformed or too costly is refused here as it is anywhere.
  matcherOf(syntax, pattern)
  if (syntax === 'regex') return `regexp_like(${sql}, ${text(regexOf(pattern))})`
  const folded = (character: string): string =>
    syntax === 'like' || character === 'İ' ? character : character.toLowerCase()
  const like = likeTokens(pattern)
    .map((token) => (typeof token === 'string' ? token : folded(token.character).replace(/[%_\\]/, '\\$&')))
    .join('')
  // Trino's lower case of İ is a plain i, and Unicode's is not.
  const lower = /[iİ]/.test(like)
    ? `array_join(transform(split(${sql}, 'İ'), piece -> lower(piece)), 'İ')`
    : `lower(${sql})`
  return `${syntax === 'like' ? sql : lower} like ${text(like)} escape '\\'`
}

const classes = new Map([
  ['\\d', '0-9'],
  ['\\w', '0-9A-Za-z_'],
  ['\\s', '\\t\\n\\f\\r '],
])
const outsideBrackets = new Map([
  ['^', '\\A'],
  ['$', '\\z'],
  ['.', '[^\\n]'],
  ...[...classes].flatMap(([name, members]): [string, string][] => [
    [name, `[${members}]`],
    [name.toUpperCase(), `[^${members}]`],
  ]),
])
const regexTokens = /\\.|\[\^?\]?(?:\\.|[^\]])*\]|\(\?:?|\{\d+(?:,\d*)?\}|./gsu
const plainEscape = /^\\[!-/:-@[-`{-~nrtf]$/

/** Trino's expressions are Java's and ours are RE2's. What has no sure translation is refused. */
function regexOf(pattern: string): string {
  const refuse = (part: string): never => {
    throw cannotRun(`${quote(part)} in the regular expression ${quote(pattern)} may mean something else there`)
  }
  const member = (token: string): string => {
    if (token === '&') return '\\&'
    return classes.get(token) ?? (plainEscape.test(token) ? token : refuse(token))
  }
  return pattern.replace(regexTokens, (token) => {
    if (token.startsWith('[')) {
      return /^\[\^?\]/.test(token) ? refuse(token) : `[${token.slice(1).replace(/\\.|[&[]/gsu, member)}`
    }
    if (token === '{' || token === '}') return `\\${token}`
    const unsure = token === '(?' || (token.startsWith('\\') && !plainEscape.test(token))
    return outsideBrackets.get(token) ?? (unsure ? refuse(token) : token)
  })
}
