/** A column's `read` and `write` functions from the federation file, as an opaque expression. */
import { EntenteError, messageOf, quote } from '../runtime/index.ts'
import {
  BadValue,
  type Cell,
  canonicalJson,
  type Domain,
  ExactNumber,
  type GoodValue,
  isGood,
  present,
  readStored,
  type Stored,
  type Typed,
  type TypeName,
} from '../values/index.ts'
import { columnRef, type Expression } from './expression.ts'
import type { Implementation } from './function.ts'
import { atLeast, isNull, untranslated } from './translation.ts'

type Convert = (value: unknown) => unknown

/** The functions see values as callers do, and are never called with null. `held` is the type of the stored value. */
export function userFunction(
  held: TypeName,
  field: Domain & Typed,
  read: Convert,
  write: Convert | undefined,
): Expression {
  // Some engines keep 64 bits in any column of integers.
  const from = held === 'int' ? 'bigint' : held
  const shown = (cell: GoodValue): unknown =>
    held === 'int' && Number.isSafeInteger(Number(cell)) ? Number(cell) : present({ type: from }, cell)
  const run: Implementation = {
    evaluate(cell) {
      if (!isGood(cell)) return cell
      try {
        return resultAs(field.type, read(shown(cell)))
      } catch (error) {
        return new BadValue(String(cell), `made the "read" of its column fail (${messageOf(error)})`)
      }
    },
    ...(write && {
      invert(value) {
        if (value === null) return [null]
        try {
          const local = resultAs(from, write(present(field, value)))
          return local instanceof BadValue ? undefined : [local]
        } catch (cause) {
          const message = `${field.name}: its "write" refused ${quote(value)}: ${messageOf(cause)}`
          throw new EntenteError('BAD_INPUT', message, { cause })
        }
      },
    }),
    translate: (condition, ref) =>
      condition.kind === 'null' && condition.negated ? atLeast(isNull(ref, true)) : untranslated,
  }
  return { kind: 'opaque', type: field.type, input: columnRef({ name: field.name, type: from }), run }
}

function resultAs(type: TypeName, result: unknown): Cell {
  if (result === null || result === undefined) return null
  if (type === 'json') return canonicalJson(result)
  if (result instanceof ExactNumber) return readStored(type, result.digits)
  if (typeof result === 'object' && !(result instanceof Date || result instanceof Uint8Array)) {
    return new BadValue(quote(result), `is not a ${type} value`)
  }
  if (type === 'bytes' && typeof result === 'string' && /^\\x(?:[0-9a-f]{2})*$/.test(result)) return result
  return readStored(type, result as Stored)
}
