import type { Caller, Field, Procedure } from '../catalog/index.ts'
import type { PlainObject } from '../query/index.ts'
import { badInput, EntenteError, messageOf, quote } from '../runtime/index.ts'
import type { Transaction } from '../transaction/index.ts'
import { present, readInput, scaleOf, type Value } from '../values/index.ts'
import { isCoded } from './errors.ts'

/** Checks the arguments now. The call gives the procedure's result as JSON text. */
export function callOf(
  procedure: Procedure,
  args: PlainObject,
  caller: Caller,
): (transaction: Transaction) => Promise<string> {
  const { name, returns } = procedure
  const values = procedure.args.map((field): [Field, Value] => {
    const given = Object.hasOwn(args, field.name) ? args[field.name] : undefined
    const path = `${name}.${field.name}`
    return [field, given === undefined && field.default !== undefined ? field.default : readValue(field, given, path)]
  })
  const failure = (what: string, cause: unknown): EntenteError =>
    new EntenteError('INTERNAL', `the procedure ${name} ${what}: ${messageOf(cause)}`, {
      cause,
      discreet: `the procedure ${name} ${what}`,
    })

  return async ({ tx }) => {
    // Made anew for each attempt, in case the last one changed them.
    const presented = Object.fromEntries(values.map(([field, value]) => [field.name, present(field, value)]))
    let result: unknown
    try {
      result = await procedure.run(tx, presented, caller)
    } catch (error) {
      throw isCoded(error) ? error : failure('failed', error)
    }
    try {
      const value = readValue(returns, result, 'its result')
      return returns.type === 'json' ? String(value) : JSON.stringify(present(returns, value))
    } catch (error) {
      throw failure('returned a wrong value', error)
    }
  }
}

function readValue({ type, nullable, scale, values }: Field, input: unknown, path: string): Value {
  const value = readInput(type, input ?? null, path)
  if (value === null && !nullable) throw badInput(path, 'needs a value')
  if (typeof value !== 'string') return value
  if (values && !values.includes(value)) throw badInput(path, `${quote(value)} is none of ${quote(values)}`)
  if (type === 'numeric' && scale !== undefined && scaleOf(value) > scale) {
    throw badInput(path, `${quote(value)} has more than ${scale} decimals`)
  }
  return value
}
