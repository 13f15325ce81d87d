/** Adding to a column at the source. The engine knows the column's limits, but not those of the type it is read as. */
import { subtractDecimals } from '../../../src/values/decimal.ts'
import type { TypeName, Value } from '../../../src/values/types.ts'
import { cannotAdd } from '../codecs/capacity.ts'
import { allOf, type ComparableTerm } from '../codecs/codec.ts'
import { decimalOf, int32, int64, isWithin, type NumberRange } from '../codecs/numbers.ts'
import type { ColumnUse, Dialect } from './dialect.ts'
import type { CommandBuilder } from './template.ts'

/** The words that a statement fails with. */
export const unaddable = (type: TypeName): string => `the stored value or its sum does not fit the type ${type}`

const ranges: Partial<Record<TypeName, NumberRange>> = { int: int32, bigint: int64 }

export function additionSql(
  dialect: Dialect,
  use: ColumnUse,
  amount: NonNullable<Value>,
  draft: CommandBuilder,
): string {
  if (!dialect.refusal) return dialect.add(use, amount, draft)
  const { type, column, label } = use
  const { good, ordered } = dialect.codec(use)
  const limits = type === column.type ? undefined : ranges[type]
  if (limits && !ordered) throw cannotAdd(label, column.nativeType, type)
  const safe = allOf(good, limits && ordered && roomFor(decimalOf(amount), limits, ordered, draft))
  const sum = dialect.add(use, amount, draft)
  return safe ? `case when ${safe} then ${sum} else ${dialect.refusal(use)} end` : sum
}

function roomFor(amount: string, limits: NumberRange, term: ComparableTerm, draft: CommandBuilder): string | undefined {
  const falling = amount.startsWith('-')
  const last = subtractDecimals(limits[falling ? 0 : 1], amount)
  const place = isWithin(last, int64) ? term.place(last) : undefined
  if (!place) return undefined
  draft.params.push(place.parameter)
  const strictly = falling ? place.side > 0 : place.side < 0
  return `${term.sql} ${falling ? '>' : '<'}${strictly ? '' : '='} ${term.slot}`
}
