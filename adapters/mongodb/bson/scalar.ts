import { Binary, Decimal128, Double, Int32, Long, ObjectId, UUID } from 'mongodb'
import { toBuffer } from '../../../src/values/convert.ts'
import { temporalToMs } from '../../../src/values/time.ts'
import { isTemporal, type TypeName, type Value } from '../../../src/values/types.ts'
import { decode } from './decode.ts'
import { baseKind, subtypeOf } from './document.ts'

type Present = NonNullable<Value>

const numberOf = (value: Present, type: TypeName): number =>
  isTemporal(type) ? temporalToMs(String(value)).ms / 1000 : Number(value)

/** Each makes a value of one BSON type, or throws. Whether anything was lost is checked afterwards. */
const builders: Readonly<Record<string, (value: Present, type: TypeName, subtype: number) => unknown>> = {
  string: (value, type) => (type === 'bytes' ? toBuffer(String(value)).toString() : String(value)),
  int: (value, type) => new Int32(numberOf(value, type)),
  double: (value, type) => new Double(numberOf(value, type)),
  long: (value, type) => Long.fromBigInt(BigInt(isTemporal(type) ? numberOf(value, type) : value)),
  decimal: (value) => Decimal128.fromString(String(value)),
  bool: (value) => value === 'true' || Number(value) === 1,
  date: (value) => new Date(temporalToMs(String(value)).ms),
  objectId: (value) => ObjectId.createFromHexString(String(value)),
  uuid: (value, type) => new UUID(type === 'bytes' ? toBuffer(String(value)) : String(value)),
  binData: (value, _, subtype) => new Binary(toBuffer(String(value)), subtype),
}

/** The value in one BSON type, if it reads back from there unchanged. */
export function encodeAs(kind: string, type: TypeName, value: Present, replaced?: unknown): unknown {
  try {
    const subtype = subtypeOf(kind) ?? (replaced instanceof Binary ? replaced.sub_type : Binary.SUBTYPE_DEFAULT)
    const encoded = builders[baseKind(kind)]?.(value, type, subtype)
    return decode(type, encoded) === value ? encoded : undefined
  } catch {
    return undefined
  }
}
