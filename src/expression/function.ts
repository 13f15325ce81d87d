/**
 * How a scalar function is declared: its types, its evaluator, its properties, and its spelling in each SQL dialect that
 * computes exactly the same. There is no registry. A declaration is a constant that call nodes refer to, and the general
 * ones are in `functions/`.
 */
import { perObject } from '../runtime/index.ts'
import {
  type Cell,
  type Condition,
  type GoodValue,
  isGood,
  type Typed,
  type TypeName,
  type Value,
} from '../values/index.ts'
import { exactly, type FilterTranslation, untranslated, type ValueCondition } from './translation.ts'

export interface ScalarFunction<Options extends object> {
  readonly name: string
  /** `undefined` if the function does not take arguments of these types. */
  resultType(args: readonly TypeName[], options: Options): TypeName | undefined
  implement(options: Options): Implementation
  /** The call in Trino's SQL. Without it, Trino refuses a query that needs the function. */
  trino?(syntax: TrinoSyntax, options: Options, ...args: SqlArgument[]): string
}

/** `implement` may be costly: it runs once for each options object, which all rewritten copies of a call share. */
export const defineFunction = <Options extends object = object>(
  declaration: ScalarFunction<Options>,
): ScalarFunction<Options> => ({ ...declaration, implement: perObject(declaration.implement) })

/** The `resultType` of a function whose arguments all have one type. */
export const signature =
  (takes: TypeName, returns: TypeName) =>
  (args: readonly TypeName[]): TypeName | undefined =>
    args.every((type) => type === takes) ? returns : undefined

/** A function's evaluator and properties. Leaving out a property is always safe, and only prevents an optimisation. */
export interface Implementation {
  evaluate(...args: Cell[]): Cell
  /** The function of one argument is strictly increasing (`same`) or decreasing, and null only for null. */
  readonly order?: Monotonicity | undefined
  /** The function of one argument is linear in exact decimals, and never fails. */
  readonly linear?: Linear | undefined
  /** The function of one argument returns 0 for null and otherwise its argument, which is greater than 0. */
  readonly zeroForNull?: boolean | undefined
  /**
   * The arguments that should give this result, or `undefined` if there are none. They are only a candidate, which the
   * caller verifies by evaluating it. `current` computes the present value of the first argument.
   */
  invert?(result: Value, current: () => Cell): readonly Value[] | undefined
  /** Restates a condition on the result as a filter on the arguments, for which `args` stand. */
  translate?(condition: Condition<Typed>, ...args: Typed[]): FilterTranslation
}

export type Monotonicity = 'same' | 'reversed' | 'none'

/** `x × factor + offset`. */
export interface Linear {
  readonly factor: string
  readonly offset: string
}

export interface StrictImplementation extends Pick<Implementation, 'order' | 'linear'> {
  evaluate(value: GoodValue): Cell
  invert?(result: GoodValue): Value | undefined
  translate?(condition: ValueCondition, arg: Typed): FilterTranslation
}

/** Declares a function of one argument strict: a null or bad argument is the result, and nothing else gives null. */
export function strict({ evaluate, invert, translate, ...properties }: StrictImplementation): Implementation {
  return {
    ...properties,
    evaluate: (cell) => (isGood(cell) ? evaluate(cell) : cell),
    ...(invert && { invert: (result) => oneArgument(result === null ? null : invert(result)) }),
    translate: (condition, ref) =>
      condition.kind === 'null' ? exactly({ ...condition, ref }) : (translate?.(condition, ref) ?? untranslated),
  }
}

export const oneArgument = (value: Value | undefined): Value[] | undefined =>
  value === undefined ? undefined : [value]

export interface TypedSql {
  readonly sql: string
  readonly type: TypeName
}

export interface SqlArgument extends TypedSql {
  /** Present if the argument is a column: its value before it was cast to the argument's type. */
  readonly uncast?: TypedSql | undefined
}

/** What a spelling for Trino is written with. Text from a user must enter the SQL through `text` or `literal`. */
export interface TrinoSyntax {
  readonly types: Readonly<Record<TypeName, string>>
  text(value: string): string
  literal(type: TypeName, value: Value): string
  cast(value: TypedSql, type: TypeName): string
  /** Rounds a number once, to the nearest double. */
  asDouble(sql: string): string
  /** The instant that is `count` units after 1970, or null if that is out of range. */
  sinceEpoch(count: string, nanosEach: number): string
  /** Lets `body` mention a value several times, although it is computed once. */
  sharing(sql: string, body: (name: string) => string): string
  /** Fails the statement at a stored value. `reason` completes "the stored value …". */
  fail(stored: string, reason: string, place: string): string
  /** Applies `convert`, and fails the statement where that turns a value into null. */
  checked(sql: string, convert: (name: string) => string, reason: string): string
}
