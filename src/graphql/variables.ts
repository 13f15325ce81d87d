/**
 * Checks a request's variables against their types. Unlike the GraphQL library's, this keeps the order of an
 * object's members (which `order_by` depends on) and every digit of a number.
 *
 * For a query it also parts the values from their *shape*: which members are there, and the flags and names that
 * steer the plan. Requests of one text and shape share a plan, and differ only in its parameters.
 */
import {
  GraphQLBoolean,
  GraphQLEnumType,
  GraphQLFloat,
  GraphQLInputObjectType,
  type GraphQLInputType,
  GraphQLList,
  type GraphQLNamedInputType,
  GraphQLNonNull,
  GraphQLScalarType,
} from 'graphql'
import { Variable } from '../query/scope.ts'
import { perObject } from '../runtime/collections.ts'
import { badInput, type EntenteError, messageOf, quote } from '../runtime/errors.ts'
import { type Limits, limitExceeded } from '../runtime/limits.ts'
import { unknownName } from '../runtime/nearest.ts'
import { ExactNumber, isPlainObject } from '../values/json.ts'
import { isDecimalScalar, scalars } from './values.ts'

export interface VariableDefinition {
  readonly name: string
  readonly type: GraphQLInputType
  readonly default: unknown
}

export class Variables {
  /** By name. One that was not given is absent. */
  readonly values = new Map<string, unknown>()
  /** What each `Variable` in `values` stands for, by its index. */
  readonly leaves: unknown[] = []
  shape = ''
  readonly #limits: Limits
  readonly #parted: boolean
  readonly #exactNumbers: boolean
  readonly #path: (string | number)[] = []

  constructor(limits: Limits, parted: boolean, exactNumbers: boolean) {
    this.#limits = limits
    this.#parted = parted
    this.#exactNumbers = exactNumbers
  }

  read(definitions: readonly VariableDefinition[], given: Readonly<Record<string, unknown>>): this {
    for (const { name, type, default: fallback } of definitions) {
      const own = Object.hasOwn(given, name) ? given[name] : undefined
      const input = own === undefined ? fallback : own
      if (input !== undefined || type instanceof GraphQLNonNull)
        this.values.set(name, this.#member(name, type, input, 0))
      this.#note(';')
    }
    return this
  }

  #member(step: string | number, type: GraphQLInputType, input: unknown, depth: number): unknown {
    this.#path.push(step)
    const value = this.#value(type, input, depth)
    this.#path.pop()
    return value
  }

  #value(declared: GraphQLInputType, input: unknown, depth: number): unknown {
    if (input === null || input === undefined) {
      if (declared instanceof GraphQLNonNull) throw this.#refusal(`needs a value of the type ${declared}`)
      this.#note('-')
      return null
    }
    const type = nullable(declared)
    if (type instanceof GraphQLList) return this.#list(type.ofType, Array.isArray(input) ? input : [input], depth)
    if (type instanceof GraphQLInputObjectType) return this.#object(type, input, depth + 1)
    const value = this.#leaf(type, input)
    if (isData(type)) return this.#variable(value)
    this.#note(`=${value}`)
    return value
  }

  #list(elementType: GraphQLInputType, list: readonly unknown[], depth: number): unknown {
    if (list.length > this.#limits.listLength) {
      throw limitExceeded(this.#limits, 'listLength', `${this.#place()} is too long`)
    }
    const type = nullable(elementType)
    if (isData(type) && !list.includes(null) && !list.includes(undefined)) {
      return this.#variable(list.map((element) => this.#leaf(type, element)))
    }
    this.#note('[')
    const values = Array.from(list, (element, index) => this.#member(index, elementType, element, depth))
    this.#note(']')
    return values
  }

  #object(type: GraphQLInputObjectType, input: unknown, depth: number): unknown {
    if (depth > this.#limits.depth) throw limitExceeded(this.#limits, 'depth', 'a variable is nested too deeply')
    if (!isPlainObject(input)) throw this.#refusal(`expected an object of the type ${type}, not ${quote(input)}`)
    const fields = type.getFields()
    const object: Record<string, unknown> = {}
    this.#note('{')
    for (const name of Object.keys(input)) {
      const field = fields[name]
      if (!field) throw this.#refusal(unknownName('field', name, Object.keys(fields)))
      const member = input[name]
      this.#note(` ${name}:`)
      // An undefined member stays, so that a write can refuse a filter that has lost its value.
      object[name] = member === undefined ? undefined : this.#member(name, field.type, member, depth)
    }
    this.#note('}')
    const missing = requiredFields(type).find((name) => !Object.hasOwn(object, name) || object[name] === undefined)
    if (missing) throw this.#refusal(`needs the field ${quote(missing)}`)
    return object
  }

  #leaf(type: GraphQLScalarType | GraphQLEnumType, input: unknown): unknown {
    if (typeof input === 'number' && this.#exactNumbers && isDecimalScalar(type)) return String(input)
    if (type === scalars.json) this.#checkJson(input, 1)
    try {
      return type.parseValue(type === GraphQLFloat && input instanceof ExactNumber ? Number(input) : input)
    } catch (error) {
      throw this.#refusal(
        type instanceof GraphQLEnumType ? messageOf(error).slice(0, 300) : `${quote(input)} is no ${type}`,
      )
    }
  }

  #checkJson(input: unknown, depth: number): void {
    if (!Array.isArray(input) && !isPlainObject(input)) return
    if (depth > this.#limits.depth) throw limitExceeded(this.#limits, 'depth', `${this.#place()} is nested too deeply`)
    for (const member of Object.values(input)) this.#checkJson(member, depth + 1)
  }

  #variable(value: unknown): unknown {
    this.#note('?')
    return this.#parted ? new Variable(this.leaves.push(value) - 1, value) : value
  }

  #note(mark: string): void {
    if (this.#parted) this.shape += mark
  }

  #place(): string {
    return `$${this.#path.join('.')}`
  }

  #refusal(problem: string): EntenteError {
    return badInput(`variable ${this.#place()}`, problem)
  }
}

export const nullable = (type: GraphQLInputType): GraphQLNamedInputType | GraphQLList<GraphQLInputType> =>
  type instanceof GraphQLNonNull ? type.ofType : type

/** Booleans and enums decide what a plan does; every other scalar is only ever compared with. */
const isData = (type: GraphQLInputType): type is GraphQLScalarType =>
  type instanceof GraphQLScalarType && type !== GraphQLBoolean

const requiredFields = perObject((type: GraphQLInputObjectType) =>
  Object.values(type.getFields())
    .filter((field) => field.type instanceof GraphQLNonNull && field.defaultValue === undefined)
    .map((field) => field.name),
)
