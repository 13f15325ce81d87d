/** `entente-db/adapter`: the contract that an adapter fulfils, and the rules for values that it must follow. */
export { type Comparator, cellComparator, comparatorOf, compareText, type Direction } from '../values/compare.ts'
export { cast, readStored, type Stored, toBuffer } from '../values/convert.ts'
export { addDecimals, compareDecimals, parseDecimal } from '../values/decimal.ts'
export { EntenteError, type ErrorCode, hasCode } from '../values/errors.ts'
export { conditionTest, filterTest } from '../values/evaluate.ts'
export {
  always,
  among,
  and,
  type Comparison,
  type Condition,
  conjunctsOf,
  equals,
  type Filter,
  isJunction,
  leavesOf,
  never,
  or,
  type PatternSyntax,
} from '../values/filter.ts'
export { literal, type Operand, type Params, param, resolve } from '../values/operand.ts'
export { type LikeToken, likeTokens } from '../values/pattern.ts'
export { readText } from '../values/spellings.ts'
export { BadValue, type Cell, keyOf, type Row, type TypeName, typeNames, type Value } from '../values/types.ts'
export * from './select.ts'
export type * from './source.ts'
export type * from './table.ts'
export type * from './write.ts'
