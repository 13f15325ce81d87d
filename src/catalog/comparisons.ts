/** Reads the operators that a filter applies to one value, as in `{ _gte: 1, _lt: 5 }`. */

import { badInput, EntenteError, quote } from '../runtime/errors.ts'
import { defaultLimits, type Limits, limitExceeded } from '../runtime/limits.ts'
import { unknownName } from '../runtime/nearest.ts'
import { readInput } from '../values/convert.ts'
import { and, type Comparison, type Condition, type PatternSyntax, type RowFilter } from '../values/filter.ts'
import { isPlainObject } from '../values/json.ts'
import { literal, type Operand } from '../values/operand.ts'
import { matcherOf } from '../values/pattern.ts'
import type { Typed, Value } from '../values/types.ts'

/** Is told of each part of a filter before that is read, and throws once there are too many. */
interface FilterBudget {
  values(count: number): void
  newFilter(): void
  condition(): void
  pattern(syntax: PatternSyntax): void
}

export interface FilterOptions {
  readonly limits?: Limits | undefined
  readonly budget?: FilterBudget | undefined
  /** The filter chooses rows to change, so what is empty or undefined is refused: it would choose them all. */
  readonly forWrite?: boolean | undefined
  /**
   * Makes the operand for what stands after an operator (a whole list, for `_in`). `read` checks a plain input and
   * makes it canonical; it may be called later, for each run. By default it is called now, and gives a literal.
   */
  readonly operand?: (<T>(input: unknown, read: (input: unknown) => T, ref: Typed) => Operand<T>) | undefined
}

const comparisons = new Map<string, Comparison>([
  ['_eq', 'eq'],
  ['_neq', 'neq'],
  ['_gt', 'gt'],
  ['_gte', 'gte'],
  ['_lt', 'lt'],
  ['_lte', 'lte'],
])

const patterns = new Map<string, { readonly syntax: PatternSyntax; readonly negated: boolean }>([
  ['_like', { syntax: 'like', negated: false }],
  ['_nlike', { syntax: 'like', negated: true }],
  ['_ilike', { syntax: 'ilike', negated: false }],
  ['_nilike', { syntax: 'ilike', negated: true }],
  ['_regex', { syntax: 'regex', negated: false }],
  ['_nregex', { syntax: 'regex', negated: true }],
])

export const operators: ReadonlySet<string> = new Set([
  ...comparisons.keys(),
  '_in',
  '_nin',
  '_is_null',
  ...patterns.keys(),
])

/** The members of an object in a filter, without those that are undefined. */
export function membersOf(object: unknown, path: string, options: FilterOptions): [string, unknown][] {
  if (!isPlainObject(object)) throw badInput(path, `expected an object, not ${quote(object)}`)
  options.budget?.values(1)
  return Object.entries(object).filter(([name, value]) => {
    if (value === undefined && options.forWrite) throw badInput(`${path}.${name}`, 'is undefined in a write')
    return value !== undefined
  })
}

/** `path` names the value in errors, as in `customer.balance`. */
export function readComparisons<Ref extends Typed>(
  ref: Ref,
  input: unknown,
  path: string,
  options: FilterOptions = {},
): RowFilter<Ref> {
  const members = membersOf(input, path, options)
  if (members.length === 0 && options.forWrite) {
    throw badInput(path, 'an empty comparison would choose every row; is a variable missing?')
  }
  return and(members.map(([operator, given]) => readCondition(ref, operator, given, path, options)))
}

function readCondition<Ref extends Typed>(
  ref: Ref,
  operator: string,
  given: unknown,
  path: string,
  options: FilterOptions,
): Condition<Ref> {
  options.budget?.condition()
  const at = `${path}.${operator}`
  const operand = <T>(read: (input: unknown) => T): Operand<T> =>
    options.operand ? options.operand(given, read, ref) : literal(read(given))

  const op = comparisons.get(operator)
  if (op) return { kind: 'compare', ref, op, operand: operand((input) => readValue(ref, input, at)) }
  if (operator === '_in' || operator === '_nin') {
    const list = operand((input) => readList(ref, input, at, options.limits ?? defaultLimits))
    return { kind: 'in', ref, negated: operator === '_nin', operand: list }
  }
  if (operator === '_is_null') return { kind: 'null', ref, negated: !readFlag(given, at) }
  const pattern = patterns.get(operator)
  if (!pattern) throw badInput(path, unknownName('operator', operator, operators))
  if (ref.type !== 'string') throw badInput(at, `applies to strings, not to the type ${ref.type}`)
  options.budget?.pattern(pattern.syntax)
  return { kind: 'match', ref, ...pattern, operand: operand((input) => readPattern(ref, pattern.syntax, input, at)) }
}

export function readFlag(flag: unknown, path: string): boolean {
  if (typeof flag !== 'boolean') throw badInput(path, `expected true or false, not ${quote(flag)}`)
  return flag
}

function readValue({ type }: Typed, input: unknown, path: string): Value {
  if (input === null) throw badInput(path, 'nothing compares with null; use _is_null')
  return readInput(type, input, path)
}

function readList(ref: Typed, input: unknown, path: string, limits: Limits): readonly Value[] {
  if (!Array.isArray(input)) throw badInput(path, `expected a list, not ${quote(input)}`)
  if (input.length > limits.listLength) throw limitExceeded(limits, 'listLength', `${path} has too many values`)
  return Array.from(input, (element) => readValue(ref, element, path))
}

function readPattern(ref: Typed, syntax: PatternSyntax, input: unknown, path: string): string {
  const pattern = String(readValue(ref, input, path))
  try {
    matcherOf(syntax, pattern)
  } catch (cause) {
    throw cause instanceof EntenteError ? new EntenteError(cause.code, `${path}: ${cause.message}`, { cause }) : cause
  }
  return pattern
}
