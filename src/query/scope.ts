import type { Caller } from '../catalog/config/typing.ts'
import type { Entity, Field, Grant, GrantAction, Predicate, Relation } from '../catalog/model.ts'
import { readWhere, type WhereOptions } from '../catalog/where.ts'
import { entry } from '../runtime/collections.ts'
import type { Limits } from '../runtime/limits.ts'
import { always, never } from '../values/filter.ts'
import { isPlainObject } from '../values/json.ts'
import { literal, type Operand, type Params, param } from '../values/operand.ts'
import type { Typed } from '../values/types.ts'
import { admin, mayFollow, mayUse, type Role } from './access.ts'
import { InputBudget } from './budget.ts'
import { missingClaim, namesClaim, readClaims, withoutMissingClaims } from './claims.ts'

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

/** The reading of one request's arguments: who asks, and the parameters that have been collected so far. */
export class RequestScope {
  readonly limits: Limits
  readonly role: Role
  readonly params: unknown[] = []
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
      rowFilter: (entity) => this.rowFilter('select', entity),
    }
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

  /** The rows that the caller's role may read or write in this way. */
  rowFilter(action: GrantAction, entity: Entity): Predicate {
    if (this.role === undefined) return always
    const grant = entity.access.get(this.role)?.[action]
    if (!grant) return never
    return entry(this.#filters, grant, () => {
      const options: WhereOptions = { limits: this.limits, operand: (...given) => this.#grantOperand(...given) }
      return withoutMissingClaims(readWhere(entity, grant.where, options))
    })
  }

  /** How to run what was read for other requests of the same shape and role; `undefined` if it serves only this one. */
  binder(): Binder | undefined {
    return this.#missesClaim ? undefined : binderOf(this.#bindings)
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
    return param(this.params.push(value) - 1)
  }
}

// Bindings outlive their request in a cache, so they are made out here, where they cannot hold on to its values.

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
