/**
 * Converts between GraphQL's values and ours: the scalar types, a request's literals and variables, and the response
 * text.
 */
import {
  type ArgumentNode,
  type GraphQLArgument,
  GraphQLBoolean,
  GraphQLEnumType,
  GraphQLFloat,
  GraphQLInputObjectType,
  type GraphQLInputType,
  GraphQLInt,
  GraphQLList,
  type GraphQLNamedInputType,
  GraphQLNonNull,
  GraphQLScalarType,
  GraphQLString,
  Kind,
  type ValueNode,
} from 'graphql'
import { Variable } from '../query/index.ts'
import {
  badInput,
  type EntenteError,
  type Limits,
  limitExceeded,
  messageOf,
  perObject,
  quote,
  unknownName,
} from '../runtime/index.ts'
import { ExactNumber, fitsDouble, isPlainObject, type TypeName } from '../values/index.ts'
import type { ResponseError } from './contract.ts'

/** A custom scalar accepts any input. The argument readers check it later, and can name the field in their errors. */
const scalar = (name: string, description: string): GraphQLScalarType =>
  new GraphQLScalarType({ name, description, parseValue: (input) => input, parseLiteral: () => true })

export const scalars: Readonly<Record<TypeName, GraphQLScalarType>> = {
  int: GraphQLInt,
  float: GraphQLFloat,
  string: GraphQLString,
  boolean: GraphQLBoolean,
  bigint: scalar('bigint', 'A whole number of 64 bits, as an exact string. Input may also be a number.'),
  numeric: scalar('numeric', 'A decimal number, as an exact string. Input may also be a number.'),
  date: scalar('date', 'A day, as in "2024-03-31".'),
  timestamp: scalar('timestamp', 'A time without a zone, as in "2024-03-31T02:30:00".'),
  timestamptz: scalar('timestamptz', 'An instant, shown in UTC, as in "2024-03-31T02:30:00+00:00".'),
  uuid: scalar('uuid', 'A UUID, shown in lower case.'),
  json: scalar('jsonb', 'Any JSON value.'),
  bytes: scalar('bytea', 'Bytes in hexadecimal, as in "\\\\x01ff".'),
}

const isDecimalScalar = (type: unknown): boolean => type === scalars.bigint || type === scalars.numeric

export type VariableValues = ReadonlyMap<string, unknown>

export function readArguments(
  nodes: readonly ArgumentNode[] | undefined,
  definitions: readonly GraphQLArgument[],
  variables: VariableValues,
): Record<string, unknown> {
  const args: Record<string, unknown> = {}
  for (const { name, value } of nodes ?? []) {
    args[name.value] = readLiteral(value, definitions.find((known) => known.name === name.value)?.type, variables)
  }
  return args
}

/**
 * Within JSON there is no `declared` type. A member whose variable was not given stays, as `undefined`: dropped,
 * it would leave a filter that chooses more rows than its author meant.
 */
export function readLiteral(
  node: ValueNode,
  declared: GraphQLInputType | undefined,
  variables: VariableValues,
): unknown {
  if (node.kind === Kind.VARIABLE) return variables.get(node.name.value)
  if (node.kind === Kind.NULL) return null
  const type = declared && nullable(declared)
  const elementType = type instanceof GraphQLList ? type.ofType : undefined
  if (node.kind === Kind.LIST) return node.values.map((element) => readLiteral(element, elementType, variables) ?? null)
  if (elementType) return [readLiteral(node, elementType, variables)]
  if (node.kind === Kind.OBJECT) {
    const fields = type instanceof GraphQLInputObjectType ? type.getFields() : undefined
    return Object.fromEntries(
      node.fields.map(({ name, value }) => [name.value, readLiteral(value, fields?.[name.value]?.type, variables)]),
    )
  }
  if ((node.kind !== Kind.INT && node.kind !== Kind.FLOAT) || isDecimalScalar(type)) return node.value
  return fitsDouble(node.value) ? Number(node.value) : new ExactNumber(node.value)
}

export interface VariableDefinition {
  readonly name: string
  readonly type: GraphQLInputType
  readonly default: unknown
}

/**
 * Checks a request's variables against their types. Unlike the GraphQL library's, this keeps the order of an
 * object's members (which `order_by` depends on) and every digit of a number.
 *
 * For a query it also separates the values from their *shape*: which members are there, and the flags and names that
 * steer the plan. Requests of one text and shape share a plan, and differ only in its parameters.
 */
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

const nullable = (type: GraphQLInputType): GraphQLNamedInputType | GraphQLList<GraphQLInputType> =>
  type instanceof GraphQLNonNull ? type.ofType : type

/** Booleans and enums decide what a plan does; every other scalar is only ever compared with. */
const isData = (type: GraphQLInputType): type is GraphQLScalarType =>
  type instanceof GraphQLScalarType && type !== GraphQLBoolean

const requiredFields = perObject((type: GraphQLInputObjectType) =>
  Object.values(type.getFields())
    .filter((field) => field.type instanceof GraphQLNonNull && field.defaultValue === undefined)
    .map((field) => field.name),
)

/** `data` is JSON text. */
export function responseText(data: string, errors: readonly ResponseError[], extensions?: object): string {
  const errorsMember = errors.length === 0 ? '' : `,"errors":${JSON.stringify(errors)}`
  return `{"data":${data}${errorsMember}${extensions ? `,"extensions":${JSON.stringify(extensions)}` : ''}}`
}
