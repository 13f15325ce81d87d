/**
 * The state of reading one request's arguments: the caller, the parameters collected so far, and the limits on input.
 * Also the checks on the plain values that arguments are made of, in which `path` names the place in errors.
 */
import {
  type Caller,
  type Entity,
  type Field,
  type Grant,
  type GrantAction,
  type Predicate,
  type Relation,
  readWhere,
  type WhereOptions,
} from '../catalog/index.ts'
import {
  badInput,
  EntenteError,
  entry,
  invariant,
  type Limits,
  limitExceeded,
  quote,
  unknownName,
} from '../runtime/index.ts'
import {
  isPlainObject,
  literal,
  never,
  type Operand,
  type Params,
  type PatternSyntax,
  param,
  readInput,
  type Typed,
  type Value,
} from '../values/index.ts'
import { admin, grantedFields, mayFollow, mayUse, type Role } from './access.ts'
import type { Mutation } from './mutation.ts'
import type { Query } from './query.ts'
import { missingClaim, namesClaim, RowFilterRewrite, readClaims, withoutMissingClaims } from './row-filters.ts'

/** Stands in an argument for a value that the next request of the same shape may give differently. */
export class Variable {
  constructor(
    readonly index: number,
    readonly value: unknown,
  ) {}
}

/** The parameters for another request's variables; `undefined` if that caller's claims need another query. */
export type Binder = (variables: readonly unknown[], caller: Caller) => Params | undefined

type Binding = (variables: readonly unknown[], caller: Caller) => unknown

/** For a caller with a role, the parameters come only from `authorize`, so a request cannot run without row filters. */
export class RequestScope {
  readonly limits: Limits
  readonly role: Role
  readonly #params: unknown[] = []
  readonly filterOptions: WhereOptions
  readonly caller: Caller
  readonly budget: InputBudget
  readonly #constants: 'literal' | 'param'
  readonly #bindings: Binding[] = []
  readonly #filters = new Map<Grant, Predicate>()
  #missesClaim = false

  /** `constants`: what plain values become. As parameters they share a plan; as literals they may improve it. */
  constructor(
    limits: Limits,
    caller: Caller = admin,
    constants: 'literal' | 'param' = 'param',
    budget = new InputBudget(limits),
  ) {
    this.budget = budget
    this.limits = limits
    this.role = caller.role
    this.caller = caller
    this.#constants = constants
    this.filterOptions = {
      limits,
      budget,
      operand: (input, read) => this.operand(input, read),
      visible: (entity, member) => this.sees(entity, member),
    }
  }

  get params(): Params {
    invariant(this.role === undefined, "a role's request gets its parameters from authorize")
    return this.#params
  }

  /** Adds the role's row filters. `bind` serves later requests of the same shape and role, unless a claim was missing. */
  authorize(unfiltered: Query): { query: Query; params: Params; bind: Binder | undefined } {
    const query = this.#rewrite()?.query(unfiltered) ?? unfiltered
    return { query, params: this.#params, bind: this.#missesClaim ? undefined : binderOf(this.#bindings) }
  }

  authorizeWrite(unfiltered: Mutation): { mutation: Mutation; params: Params } {
    return { mutation: this.#rewrite()?.mutation(unfiltered) ?? unfiltered, params: this.#params }
  }

  sees(entity: Entity, member: Field | Relation): boolean {
    return 'target' in member ? mayFollow(this.role, member) : mayUse(this.role, 'select', entity, member)
  }

  /** `read` checks a plain input, and makes it canonical. */
  operand<T>(input: unknown, read: (input: unknown) => T): Operand<T> {
    const varies = this.#constants === 'literal' && hasVariable(input)
    const value = read(varies ? substitute(input, (variable) => variable.value) : input)
    this.budget.values(Array.isArray(value) ? value.length : 1)
    if (varies) return this.#parameter(value, bindingOf(input, read))
    return this.#constants === 'literal' ? literal(value) : this.#parameter(value, () => value)
  }

  /** A scope with parameters of its own, for another part of the same request. */
  sibling(): RequestScope {
    return new RequestScope(this.limits, this.caller, 'literal', this.budget)
  }

  #rewrite(): RowFilterRewrite | undefined {
    const { role } = this
    if (role === undefined) return undefined
    return new RowFilterRewrite((action, entity) => this.#rowFilter(entity, entity.access.get(role)?.[action]))
  }

  #rowFilter(entity: Entity, grant: Grant | undefined): Predicate {
    if (!grant) return never
    return entry(this.#filters, grant, () => {
      const options: WhereOptions = { limits: this.limits, operand: (...given) => this.#grantOperand(...given) }
      return withoutMissingClaims(readWhere(entity, grant.where, options))
    })
  }

  #grantOperand<T>(input: unknown, read: (input: unknown) => T, { type }: Typed): Operand<T> {
    if (!namesClaim(input)) return literal(read(input))
    const value = readClaims(input, read, type, this.caller)
    if (value !== undefined) return this.#parameter(value, claimBinding(input, read, type))
    this.#missesClaim = true
    return missingClaim
  }

  #parameter<T>(value: T, binding: Binding): Operand<T> {
    this.#bindings.push(binding)
    return param(this.#params.push(value) - 1)
  }
}

// Bindings outlive their request in a cache, so they are made outside the class, where they cannot capture its values.

function binderOf(bindings: readonly Binding[]): Binder {
  return (variables, caller) => {
    const params = bindings.map((binding) => binding(variables, caller))
    return params.includes(undefined) ? undefined : params
  }
}

function claimBinding(input: unknown, read: (input: unknown) => unknown, type: Typed['type']): Binding {
  return (_, caller) => readClaims(input, read, type, caller)
}

function bindingOf(input: unknown, read: (input: unknown) => unknown): Binding {
  const template = substitute(input, ({ index }) => new Variable(index, undefined))
  if (template instanceof Variable) return (variables) => read(variables[template.index])
  return (variables) => read(substitute(template, ({ index }) => variables[index]))
}

function hasVariable(input: unknown): boolean {
  if (Array.isArray(input)) return input.some(hasVariable)
  return isPlainObject(input) ? Object.values(input).some(hasVariable) : input instanceof Variable
}

function substitute(input: unknown, replace: (variable: Variable) => unknown): unknown {
  if (input instanceof Variable) return replace(input)
  if (Array.isArray(input)) return input.map((element) => substitute(element, replace))
  if (!isPlainObject(input)) return input
  return Object.fromEntries(Object.entries(input).map(([name, member]) => [name, substitute(member, replace)]))
}

const fullListsMax = 10
const regexWeight = 8

export const valuesMax = ({ listLength }: Limits): number => fullListsMax * listLength

export function tooManyValues(limits: Limits): EntenteError {
  const limit = `${valuesMax(limits)} (${fullListsMax} × limits.listLength)`
  return new EntenteError('LIMIT_EXCEEDED', `the request uses too many values: the limit is ${limit}`)
}

export const tooManyConditions = (limits: Limits): EntenteError =>
  limitExceeded(limits, 'conditions', 'a filter has too many comparisons (a list after _in counts as one)')

/** Aliases and fragments can use one long argument many times over, so a request is held to a total as well. */
class InputBudget {
  readonly #limits: Limits
  #values = 0
  #patterns = 0
  #conditions = 0

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** Counts values, rows and the objects of filters. */
  values(count: number): void {
    this.#values += count
    if (this.#values > valuesMax(this.#limits)) throw tooManyValues(this.#limits)
  }

  /** Comparisons are counted for each filter, since a mutation may hold many updates. */
  newFilter(): void {
    this.#conditions = 0
  }

  condition(): void {
    if (++this.#conditions > this.#limits.conditions) throw tooManyConditions(this.#limits)
  }

  pattern(syntax: PatternSyntax): void {
    this.#patterns += syntax === 'regex' ? regexWeight : 1
    if (this.#patterns > this.#limits.patterns) {
      throw limitExceeded(
        this.#limits,
        'patterns',
        `the request has too many patterns (a _regex counts ${regexWeight})`,
      )
    }
  }
}

export type PlainObject = Readonly<Record<string, unknown>>

export const isAbsent = (input: unknown): input is null | undefined => input === undefined || input === null

export function readObject(input: unknown, path: string): PlainObject {
  if (!isPlainObject(input)) throw badInput(path, `expected an object, not ${quote(input)}`)
  return input
}

export function keyReader(entity: Entity, { name, type }: Field): (input: unknown) => Value {
  const path = `${entity.name}.${name}`
  return (input) => {
    if (isAbsent(input)) throw badInput(path, 'a key needs a value for each of its fields')
    return readInput(type, input, path)
  }
}

/** An object with no keys but these. */
export function readOptions(input: unknown, known: readonly string[], path: string): PlainObject {
  const options = readObject(input, path)
  for (const name of Object.keys(options)) {
    if (!known.includes(name)) throw badInput(path, unknownName('argument', name, known))
  }
  return options
}

/** The members of an object that are neither null nor undefined. */
export function givenMembers(input: unknown, path: string): [string, unknown][] {
  return Object.entries(readObject(input, path)).filter(([, member]) => !isAbsent(member))
}

/** As in GraphQL, one element may stand for a list of it. Nothing is an empty list. */
export function readList(input: unknown, path: string, { limits, budget }: RequestScope): readonly unknown[] {
  if (!Array.isArray(input)) return isAbsent(input) ? [] : [input]
  if (input.length > limits.listLength) throw limitExceeded(limits, 'listLength', `${path} is too long`)
  budget.values(input.length)
  return input
}

/** A field that is hidden from the caller is reported just as one that does not exist. */
export function readField(
  entity: Entity,
  name: unknown,
  action: GrantAction,
  path: string,
  { role }: RequestScope,
): Field {
  if (typeof name !== 'string') throw badInput(path, `expected a field's name, not ${quote(name)}`)
  const field = entity.fields.get(name)
  if (field && mayUse(role, action, entity, field)) return field
  const known = grantedFields(role, action, entity).map((granted) => granted.name)
  throw badInput(path, unknownName('field', name, known))
}

/** A list of field names, without repeats. */
export function readFields(
  entity: Entity,
  input: unknown,
  action: GrantAction,
  path: string,
  scope: RequestScope,
): Field[] {
  const names = readList(input, path, scope)
  return [...new Set(Array.from(names, (name) => readField(entity, name, action, path, scope)))]
}
