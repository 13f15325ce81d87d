import { EntenteError, messageOf, quote } from '../../runtime/index.ts'
import {
  BadValue,
  type Cell,
  canonicalJson,
  type Domain,
  ExactNumber,
  isGood,
  present,
  readStored,
  type Stored,
  type Typed,
  type TypeName,
} from '../../values/index.ts'
import { atLeast, type GoodValue, isNull, type MappingStep, untranslated } from './step.ts'

type Convert = (value: unknown) => unknown

/** A user's own functions. They see values as callers do, and never a null. */
export function custom(held: TypeName, field: Domain & Typed, read: Convert, write: Convert | undefined): MappingStep {
  // Some engines keep 64 bits in any column of integers.
  const from = held === 'int' ? 'bigint' : held
  const shown = (cell: GoodValue): unknown =>
    held === 'int' && Number.isSafeInteger(Number(cell)) ? Number(cell) : present({ type: from }, cell)
  return {
    from,
    conversion: { kind: 'function' },
    order: 'none',
    read(cell) {
      if (!isGood(cell)) return cell
      try {
        return resultAs(field.type, read(shown(cell)))
      } catch (error) {
        return new BadValue(String(cell), `made the "read" of its column fail (${messageOf(error)})`)
      }
    },
    write:
      write &&
      ((value) => {
        if (value === null) return null
        try {
          const local = resultAs(from, write(present(field, value)))
          return local instanceof BadValue ? undefined : local
        } catch (cause) {
          const message = `${field.name}: its "write" refused ${quote(value)}: ${messageOf(cause)}`
          throw new EntenteError('BAD_INPUT', message, { cause })
        }
      }),
    translate: (condition, ref) =>
      condition.kind === 'null' && condition.negated ? atLeast(isNull(ref, true)) : untranslated,
  }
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
