/** The types of MySQL and MariaDB: what each holds. */
import type { ColumnCapacity } from '../sql/codecs/capacity.ts'
import { decimalRange, type NumberRange, signedRange, unsignedRange, wholeType } from '../sql/codecs/numbers.ts'
import type { SqlColumn, SqlTable } from '../sql/compiler/contract.ts'

export interface MysqlColumn extends SqlColumn {
  /** The type's name without its sizes. */
  readonly base: string
  readonly capacity: ColumnCapacity
  /** The precision of a decimal in digits, or of a bit field in bits. */
  readonly precision: number
  readonly charset: string | undefined
  readonly collation: string | undefined
  /** The server sorts by the start of a value only, and no value of this column is longer than that. */
  readonly sortable: boolean
  readonly indexed: boolean
}

export interface MysqlTable extends SqlTable {
  readonly mariadb: boolean
}

/** A column as `information_schema` has it. */
export interface DeclaredColumn {
  readonly base: string
  readonly nativeType: string
  readonly characters: number | undefined
  readonly bytes: number | undefined
  readonly precision: number
  readonly scale: number | undefined
  readonly charset: string | undefined
}

const integerBits: Readonly<Record<string, number>> = { tinyint: 8, smallint: 16, mediumint: 24, int: 32, bigint: 64 }
const geometries = /^(?:geometry|geomcollection|geometrycollection|(?:multi)?(?:point|linestring|polygon)|vector)$/

const whole = (range: NumberRange): ColumnCapacity => ({ held: wholeType(range), range, scale: 0 })

export function capacityOf({
  base,
  nativeType,
  characters,
  bytes,
  precision,
  scale,
  charset,
}: DeclaredColumn): ColumnCapacity {
  const unsigned = nativeType.includes('unsigned')
  const bits = integerBits[base]
  if (bits) return whole(unsigned ? unsignedRange(bits) : signedRange(bits))
  if (base.endsWith('blob') || base === 'varbinary' || geometries.test(base)) return { held: 'bytes', length: bytes }
  if (base.endsWith('text'))
    return { held: 'string', length: characters, bytesMax: isUtf8(charset) ? bytes : undefined }
  switch (base) {
    case 'bit':
      return whole(unsignedRange(precision))
    case 'year':
      return whole(['1901', '2155'])
    case 'decimal': {
      const [least, greatest] = decimalRange(precision, scale ?? 0)
      return { held: 'numeric', range: [unsigned ? '0' : least, greatest], scale }
    }
    case 'float':
    case 'double':
      return { held: 'float', single: base === 'float', scale }
    case 'date':
    case 'uuid':
      return { held: base }
    case 'datetime':
      return { held: 'timestamp', scale }
    case 'timestamp':
      return { held: 'timestamptz', scale }
    case 'binary':
      return { held: 'bytes', length: bytes, padding: 'added' }
    case 'char':
      return { held: 'string', length: characters, padding: 'dropped' }
    case 'varchar':
      return { held: 'string', length: characters }
    case 'time':
      return { held: 'string', secondDigits: scale }
    case 'enum':
      return { held: 'string', labels: labelsOf(nativeType) }
    default:
      return { held: 'string' }
  }
}

export const isUtf8 = (charset: string | undefined): boolean => charset?.startsWith('utf8') ?? false

const escapes: Readonly<Record<string, string>> = { n: '\n', r: '\r', 0: '\0' }

/** `undefined` if they are not known for sure: the catalog shows a question mark for an emoji. */
function labelsOf(nativeType: string): string[] | undefined {
  if (nativeType.includes('?')) return undefined
  return Array.from(nativeType.matchAll(/'((?:[^']|'')*)'/g), ([, label = '']) =>
    label.replace(/['\\](.)/g, (_, escaped: string) => escapes[escaped] ?? escaped),
  )
}
