/** The one reader of filters in Hasura's shape, whether they come from a request, a program or the federation file. */
import {
  badInput,
  defaultLimits,
  EntenteError,
  type Limits,
  limitExceeded,
  quote,
  unknownName,
} from '../runtime/index.ts'
import {
  always,
  and,
  type Comparison,
  type Condition,
  type Filter,
  isPlainObject,
  junction,
  literal,
  matcherOf,
  not,
  type Operand,
  type PatternSyntax,
  type RowFilter,
  readInput,
  type Typed,
  type Value,
} from '../values/index.ts'
import type { Entity, Field, Predicate, Related, RelatedCount, Relation } from './model.ts'

export interface WhereOptions extends FilterOptions {
  /** Whether the caller may know of this field or relation of the entity. A hidden one is reported as unknown. */
  readonly visible?: ((entity: Entity, member: Field | Relation) => boolean) | undefined
}

export const logicalNames = ['_and', '_or', '_not']

const aggregateSuffix = '_aggregate'
const countKeys = ['predicate', 'filter', 'arguments', 'distinct']
const theCount: Typed = { name: 'count', type: 'int' }

/** An absent filter is true, except in a write. */
export function readWhere(entity: Entity, input: unknown, options: WhereOptions = {}): Predicate {
  options.budget?.newFilter()
  if (input !== undefined && input !== null) return readPredicate(entity, input, entity.name, options, 0)
  if (options.forWrite) throw badInput(entity.name, 'a write needs a filter; {} chooses every row')
  return always
}

type AnyLeaf = Condition<unknown> | Related | RelatedCount

/** Reads `_and`, `_or` and `_not`, and hands every other member to `readMember`. */
export function readLogic<L extends AnyLeaf>(
  input: unknown,
  path: string,
  options: FilterOptions,
  readMember: (name: string, input: unknown, depth: number) => Filter<L>,
  depth = 0,
): Filter<L> {
  const limits = options.limits ?? defaultLimits
  if (depth > limits.depth) throw limitExceeded(limits, 'depth', 'a filter is nested too deeply')
  const readInner = (inner: unknown): Filter<L> => readLogic(inner, path, options, readMember, depth + 1)
  return and(
    membersOf(input, path, options).map(([name, member]) => {
      if (name === '_not') return not(readInner(member))
      if (name !== '_and' && name !== '_or') return readMember(name, member, depth + 1)
      const list = listOf(member)
      if (list.length > limits.listLength) throw limitExceeded(limits, 'listLength', `${path}.${name} is too long`)
      return junction(name === '_and' ? 'and' : 'or', Array.from(list, readInner))
    }),
  )
}

/** As in GraphQL, one element may stand for a list of it. */
const listOf = (input: unknown): readonly unknown[] => (Array.isArray(input) ? input : [input])

function readPredicate(entity: Entity, input: unknown, path: string, options: WhereOptions, depth: number): Predicate {
  const readMember = (name: string, member: unknown, inner: number): Predicate => {
    const at = `${path}.${name}`
    const field = shown(entity, entity.fields.get(name), options)
    if (field) return readComparisons(field, member, at, options)
    const relation = shown(entity, entity.relations.get(name), options)
    if (relation) {
      const where = readPredicate(relation.target, member, at, options, inner)
      return { kind: 'related', negated: false, relation, where }
    }
    const counted = name.endsWith(aggregateSuffix) ? name.slice(0, -aggregateSuffix.length) : ''
    const many = shown(entity, entity.relations.get(counted), options)
    if (many?.kind === 'many') return readAggregate(many, member, at, options, inner)
    throw badInput(path, unknownName('field', name, memberNames(entity, options)))
  }
  return readLogic(input, path, options, readMember, depth)
}

function shown<M extends Field | Relation>(
  entity: Entity,
  member: M | undefined,
  options: WhereOptions,
): M | undefined {
  return member && options.visible?.(entity, member) !== false ? member : undefined
}

function fieldNames(entity: Entity, options: WhereOptions): string[] {
  return [...entity.fields.values()].filter((field) => shown(entity, field, options)).map(({ name }) => name)
}

function memberNames(entity: Entity, options: WhereOptions): string[] {
  const relations = [...entity.relations.values()]
    .filter((relation) => shown(entity, relation, options))
    .flatMap(({ name, kind }) => (kind === 'many' ? [name, name + aggregateSuffix] : [name]))
  return [...fieldNames(entity, options), ...relations, ...logicalNames]
}

function readAggregate(
  relation: Relation,
  input: unknown,
  path: string,
  options: WhereOptions,
  depth: number,
): Predicate {
  const members = membersOf(input, path, options)
  if (members.length === 0 && options.forWrite) throw badInput(path, 'an empty comparison would choose every row')
  return and(
    members.map(([name, member]) => {
      if (name !== 'count') throw badInput(path, unknownName('aggregate', name, ['count']))
      return readCount(relation, member, `${path}.count`, options, depth + 1)
    }),
  )
}

function readCount(
  relation: Relation,
  input: unknown,
  path: string,
  options: WhereOptions,
  depth: number,
): RelatedCount {
  const members = new Map(membersOf(input, path, options))
  for (const name of members.keys()) {
    if (!countKeys.includes(name)) throw badInput(path, unknownName('key', name, countKeys))
  }
  if (!members.has('predicate')) throw badInput(path, 'needs a predicate, as in { predicate: { _gt: 0 } }')
  const optional = (name: string, absent: unknown): unknown => members.get(name) ?? absent
  const fields = listOf(optional('arguments', [])).map((name) =>
    countedField(relation.target, name, `${path}.arguments`, options),
  )
  return {
    kind: 'count',
    negated: false,
    relation,
    where: readPredicate(relation.target, optional('filter', {}), `${path}.filter`, options, depth),
    fields: [...new Set(fields)],
    // Rows differ in their keys, so without fields every row is distinct already.
    distinct: readFlag(optional('distinct', false), `${path}.distinct`) && fields.length > 0,
    test: readComparisons(theCount, members.get('predicate'), `${path}.predicate`, options),
  }
}

function countedField(entity: Entity, name: unknown, path: string, options: WhereOptions): Field {
  if (typeof name !== 'string') throw badInput(path, `expected a field's name, not ${quote(name)}`)
  const field = shown(entity, entity.fields.get(name), options)
  if (!field) throw badInput(path, unknownName('field', name, fieldNames(entity, options)))
  return field
}

/** Counts each part of a filter before it is read, and throws once there are too many. */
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
function membersOf(object: unknown, path: string, options: FilterOptions): [string, unknown][] {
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

function readFlag(flag: unknown, path: string): boolean {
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
