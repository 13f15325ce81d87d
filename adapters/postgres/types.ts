/** PostgreSQL's types: what each holds. */
import type { ColumnCapacity } from '../sql/codecs/capacity.ts'
import { decimalRange, signedRange, wholeType } from '../sql/codecs/numbers.ts'
import type { SqlColumn } from '../sql/compiler/contract.ts'

export interface Collation {
  readonly id: string
  /** Only texts of the same bytes are equal. */
  readonly deterministic: boolean
  /** It sorts by byte. */
  readonly plain: boolean
}

export interface PostgresColumn extends SqlColumn {
  /** The name of the type under any domains: bare if it is built in, else as a cast would write it. */
  readonly base: string
  readonly kind: 'builtin' | 'enum' | 'citext' | 'other'
  readonly capacity: ColumnCapacity
  readonly collation: Collation | undefined
  /** Whether the database keeps text as UTF-8. */
  readonly utf8: boolean
  readonly indexed: boolean
  /** The condition that the server would round the text `given`, where only the server can tell. */
  readonly rounding: string | undefined
}

const integerBits: Readonly<Record<string, number>> = { int2: 16, int4: 32, int8: 64 }

/** `modifier` is `atttypmod`: below zero if the type has no length or precision. */
export function capacityOf(base: string, modifier: number): ColumnCapacity {
  const size = modifier < 0 ? undefined : modifier - 4
  switch (base) {
    case 'int2':
    case 'int4':
    case 'int8': {
      const range = signedRange(integerBits[base] ?? 64)
      return { held: wholeType(range), range, scale: 0 }
    }
    case 'numeric': {
      if (size === undefined) return { held: 'numeric' }
      const scale = ((size & 0x7ff) ^ 0x400) - 0x400
      return { held: 'numeric', range: decimalRange(size >> 16, scale), scale }
    }
    case 'float4':
    case 'float8':
      return { held: 'float', single: base === 'float4' }
    case 'bool':
      return { held: 'boolean' }
    case 'date':
    case 'uuid':
      return { held: base }
    case 'timestamp':
    case 'timestamptz':
      return { held: base, scale: modifier < 0 ? 6 : modifier }
    case 'jsonb':
      return { held: 'json' }
    case 'bytea':
      return { held: 'bytes' }
    case 'varchar':
      return { held: 'string', length: size }
    case 'bpchar':
      return { held: 'string', length: size, padding: 'dropped' }
    case 'name':
      return { held: 'string', bytesMax: 63 }
    default:
      return {
        held: 'string',
        secondDigits: /^_?(?:time|interval|ts(?:tz)?(?:multi)?range)/.test(base) ? 6 : undefined,
      }
  }
}
