/** Reading and writing a column as another type than the one that it holds. */
import { cast, readStored, type Stored } from '../../../src/values/convert.ts'
import { readText } from '../../../src/values/spellings.ts'
import { temporalToMs } from '../../../src/values/time.ts'
import { BadValue, type Cell, isNumeric, isTemporal, type TypeName, type Value } from '../../../src/values/types.ts'
import { asIs, both, type ColumnCodec, type ComparableTerm, type Decode } from './codec.ts'

export const readAs =
  (type: TypeName): Decode =>
  (cell) =>
    readStored(type, cell as Stored)

/** A value of the type that a column holds, as the type that it is read as. */
function fromHeld(held: TypeName, type: TypeName, cell: Cell): Cell {
  if (held === type || typeof cell !== 'string') return cast(held, type, cell)
  if (held === 'string') return readText(type, cell)
  return isNumeric(held) && isTemporal(type) ? readStored(type, Number(cell)) : cast(held, type, cell)
}

/** What a column must hold to be read as this value; `undefined` if there is no such thing. */
export function toHeld(held: TypeName, type: TypeName, value: NonNullable<Value>): NonNullable<Value> | undefined {
  if (held === type) return value
  const stored = candidate(held, type, value)
  return stored === null || stored instanceof BadValue || fromHeld(held, type, stored) !== value ? undefined : stored
}

function candidate(held: TypeName, type: TypeName, value: NonNullable<Value>): Cell {
  if (isTemporal(type) && isNumeric(held)) return readStored(held, temporalToMs(String(value)).ms / 1000)
  if (type === 'uuid' && held === 'bytes') return `\\x${String(value).replaceAll('-', '')}`
  return cast(type, held, value)
}

export function converting(held: TypeName, type: TypeName, decode: Decode): Decode {
  if (held === type || (held === 'bigint' && type === 'numeric')) return decode
  return decode === asIs ? (cell) => fromHeld(held, type, cell as Cell) : (cell) => fromHeld(held, type, decode(cell))
}

/**
 * The lens of a column's own type, turned to another type. Where different values stay different, equality is
 * still that of the column itself, so its index serves. `spelled` is the column as the engine turns it into text.
 */
export function converted(own: ColumnCodec, held: TypeName, type: TypeName, spelled?: ColumnCodec): ColumnCodec {
  if (held === type) return own
  const plain = { sql: own.sql, decode: converting(held, type, own.decode), blank: own.blank }
  const oneToOne = type === 'string' || type === 'bytes' || held === 'boolean'
  if (!oneToOne || !own.equal) return { ...plain, good: false }
  const term = own.equal
  const asHeld = (value: NonNullable<Value>): NonNullable<Value> | undefined => toHeld(held, type, value)
  const equal: ComparableTerm = {
    ...term,
    domain: undefined,
    decode: converting(held, type, term.decode),
    place(value) {
      const stored = asHeld(value)
      return stored === undefined ? undefined : term.place(stored)
    },
  }
  const { lookup } = own
  const total = type === 'string' ? held !== 'bytes' : held === 'string' || (held === 'boolean' && isNumeric(type))
  return {
    ...plain,
    good: total && own.good,
    equal,
    ...(type === 'string' && { ordered: spelled?.ordered, text: spelled?.text }),
    lookup: lookup && { ...lookup, domain: undefined, spellings: (value) => lookup.spellings(asHeld(value) ?? value) },
  }
}

/** Sixteen bytes are a uuid, and sort as it does. `sized` holds where there are sixteen, unless there always are. */
export function bytesCodec(own: ColumnCodec, type: TypeName, sized: string | undefined): ColumnCodec {
  if (type !== 'uuid' || !own.equal) return converted(own, 'bytes', type)
  const term = own.equal
  const decode = converting('bytes', type, own.decode)
  const place: ComparableTerm['place'] = (value) => term.place(toHeld('bytes', type, value) ?? value)
  return { sql: own.sql, decode, good: sized, ...both({ ...term, decode, place }) }
}
