/** The typed expression tree, its functions, and what is derived from it: evaluators, inverses and properties. */
export { compileExpression, compileInverse } from './evaluate.ts'
export {
  callTo,
  castAs,
  columnRef,
  columnsRead,
  type Expression,
  literalOf,
  subexpressionsOf,
  substituteColumns,
} from './expression.ts'
export {
  defineFunction,
  type Linear,
  type Monotonicity,
  type SqlArgument,
  type TrinoSyntax,
  type TypedSql,
} from './function.ts'
export { average, countAsInt, countOrZero } from './functions/aggregates.ts'
export { coalesce, nullIf, orDefault, testNull } from './functions/nulls.ts'
export { addition, linear } from './functions/numbers.ts'
export { concatenate, parseText, splitPart, trimEnd } from './functions/text.ts'
export { fromEpoch, inZone, isAllDigits, parseTime } from './functions/time.ts'
export { userFunction } from './opaque.ts'
export { isZeroForNull, linearityOf, monotonicityOf, translateCondition } from './properties.ts'
export { exactly, type FilterTranslation } from './translation.ts'
