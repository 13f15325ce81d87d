/** `entente-db/adapter`: the contract that an adapter fulfils, and the rules for values that it must follow. */

export { EntenteError, type ErrorCode } from './runtime/errors.ts'
export type { Identity, Marker, Recovery } from './source/recovery.ts'
export { BranchesHidden } from './source/recovery.ts'
export {
  type Aggregate,
  type Alike,
  type Column,
  type Equalities,
  type Exists,
  type Grade,
  isAggregate,
  type Join,
  type LocalFilter,
  type LocalLeaf,
  type Lock,
  type Ordering,
  type Output,
  outputType,
  type Select,
  type Statement,
  type TableRef,
  type Tuples,
} from './source/select.ts'
export type {
  Adapter,
  Branch,
  BranchOptions,
  Capabilities,
  Party,
  Reader,
  Snapshot,
  Source,
  SourceOptions,
  UndoObstacle,
  Wait,
} from './source/source.ts'
export type {
  Bounds,
  ColumnInfo,
  ColumnStatistics,
  ForeignKey,
  Index,
  TableInfo,
  TableName,
  TableStatistics,
} from './source/table.ts'
export { StaleDescription } from './source/table.ts'
export type {
  Assignment,
  Change,
  Delete,
  Image,
  Insert,
  Journal,
  RowMatch,
  Update,
  UpdateList,
  Write,
  Written,
} from './source/write.ts'
export { type Comparator, cellComparator, type Direction } from './values/compare.ts'
export { readStored, type Stored, toBuffer } from './values/convert.ts'
export { addDecimals } from './values/decimal.ts'
export {
  type Comparison,
  type Condition,
  conditionTest,
  type Filter,
  filterTest,
  isJunction,
  type Junction,
  type Operand,
  type Params,
  type PatternSyntax,
  resolve,
} from './values/filter.ts'
export { type LikeToken, likeTokens } from './values/pattern.ts'
export { readText } from './values/spellings.ts'
export { BadValue, type Cell, type Row, type TypeName, type Value } from './values/types.ts'
