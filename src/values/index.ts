/** Types, exact arithmetic and comparison, and filters. Each value has one spelling, so `===` is equality. */
export {
  ascending,
  byKeys,
  type Comparator,
  cellComparator,
  comparatorOf,
  compareText,
  type Direction,
} from './compare.ts'
export { cast, type Domain, present, readInput, readStored, type Stored, toBuffer } from './convert.ts'
export {
  addDecimals,
  compareDecimals,
  decimalDigitsMax,
  divideDecimals,
  divideExactly,
  multiplyDecimals,
  padToScale,
  parseDecimal,
  scaleOf,
  subtractDecimals,
} from './decimal.ts'
export {
  always,
  among,
  and,
  bind,
  type Comparison,
  type Condition,
  conditionTest,
  conjunctsOf,
  derive,
  equals,
  type Filter,
  filterTest,
  isAlways,
  isCondition,
  isJunction,
  isNever,
  type Junction,
  junction,
  type Leaf,
  leavesOf,
  literal,
  mapLeaves,
  mayPass,
  never,
  not,
  type Operand,
  or,
  type Params,
  type PatternSyntax,
  param,
  type RowFilter,
  type RowTest,
  resolve,
  rowTest,
} from './filter.ts'
export { canonicalJson, ExactNumber, fitsDouble, isPlainObject, orderedJson, parseJson, withNumbers } from './json.ts'
export { type LikeToken, likePrefix, likeTokens, matcherOf } from './pattern.ts'
export { satisfiable } from './satisfy.ts'
export { readText, spellingsOf, uuidSpelling, wholeSpelling } from './spellings.ts'
export { dayMs, parseTemporal, type TemporalType, temporalFromMs, temporalToMs } from './time.ts'
export {
  BadValue,
  type Cell,
  isGood,
  isNumeric,
  isTemporal,
  keyOf,
  type NamedRow,
  type Row,
  type Typed,
  type TypeName,
  typeNames,
  type Value,
} from './types.ts'
