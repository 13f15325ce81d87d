/**
 * The immutable tree that SQL statements are built from. `SqlPrinter` turns it into text and parameters.
 *
 * A plain string is a node too: SQL that the adapter wrote, such as a quoted column or a codec's expression. A caller's
 * value is always in a parameter node, so a node can be placed anywhere, or used twice, and its parameters follow it.
 *
 * @example
 * const where = deferred(fragment`id = ${anyParameter}`, ([id]) => fragment`id = ${parameter(String(id))}`)
 * const statement = printer.prepare({ kind: 'select', columns: ['name'], from: 'customer', where })
 * statement.bind([7]) // select name from customer where id = $1, with ['7']
 */
import type { Lock } from '../../../src/source/index.ts'
import type { Direction, Params, PatternSyntax } from '../../../src/values/index.ts'
import type { Comparand } from '../codecs/codec.ts'
import type { Parameter, SqlTable } from './contract.ts'

export type SqlNode = string | FragmentNode | ListNode | TableNode | RunTimeNode | ConstructNode

/** The nodes that engines may spell differently. Each `kind` is the name of the printer's method for it. */
export type ConstructNode = StatementNode | MatchNode | ExistsNode | SortNode | RowNumberNode

/** The nodes that carry parameters, or whose text can be chosen only when the parameters are known. */
export type RunTimeNode = SqlParameterNode | ParameterRowsNode | DeferredNode | InListNode | SingleUseNode

type StatementNode = SelectNode | InsertNode | UpdateNode | DeleteNode | SavepointNode | SetConstraintsNode

/** Text with nodes in between, as in a tagged template. */
interface FragmentNode {
  readonly kind: 'fragment'
  readonly texts: readonly string[]
  readonly nodes: readonly SqlNode[]
}

interface ListNode {
  readonly kind: 'list'
  readonly items: readonly SqlNode[]
  readonly separator: string
}

/** The text on either side of a placeholder, as in `cast(` and ` as signed)`. */
export interface ParameterCast {
  readonly before: string
  readonly after: string
}

interface SqlParameterNode {
  readonly kind: 'parameter'
  readonly value: Parameter
  readonly cast: ParameterCast
}

type ParameterRows = readonly (readonly Parameter[])[]

/** Rows of parameters with one cast for each column: `(?, ?), (?, ?)`. A long list then needs only one node. */
export interface ParameterRowsNode {
  readonly kind: 'parameter-rows'
  readonly casts: readonly ParameterCast[]
  readonly rows: ParameterRows
  readonly parenthesized: boolean
}

/** A part of a prepared statement that each run computes from its arguments. */
export interface DeferredNode {
  readonly kind: 'deferred'
  /** Stands for it in `explain` and in traces. */
  readonly shown: SqlNode
  /** Should yield one of a few shapes whatever the values, so that the server can keep the statement prepared. */
  resolve(params: Params): SqlNode
}

/** Marks text that is unlikely to recur, so that the statement which contains it is not kept prepared. */
interface SingleUseNode {
  readonly kind: 'single-use'
  readonly node: SqlNode
}

/** The expressions, taken as a tuple, equal one of two or more rows. */
export interface InListNode {
  readonly kind: 'in-list'
  readonly comparands: readonly Comparand[]
  readonly rows: ParameterRows
}

/** A text matches a pattern, with Entente's meaning of the syntax. */
export interface MatchNode {
  readonly kind: 'match'
  readonly text: string
  readonly syntax: PatternSyntax
  readonly pattern: string
}

export interface ExistsNode {
  readonly kind: 'exists'
  readonly negated: boolean
  readonly query: SelectNode
}

export interface SortNode {
  readonly kind: 'sort'
  readonly expression: string
  readonly direction: Direction
  /** If false, `direction.nullsFirst` does not matter. */
  readonly nullable: boolean
}

export interface RowNumberNode {
  readonly kind: 'rowNumber'
  readonly partitionBy: readonly SqlNode[]
  readonly orderBy: readonly SortNode[]
}

export interface TableNode {
  readonly kind: 'table'
  readonly table: SqlTable
  readonly alias?: string
}

export type JoinClause =
  | { readonly type: 'inner' | 'left'; readonly table: SqlNode; readonly on: SqlNode }
  | { readonly type: 'lateral'; readonly query: SelectNode; readonly alias: string }

/** Locks the rows that a select reads from these tables. */
export interface LockClause extends Lock {
  readonly tables: readonly TableNode[]
}

export interface SelectNode {
  readonly kind: 'select'
  readonly columns: readonly SqlNode[]
  readonly from?: SqlNode | undefined
  readonly joins?: readonly JoinClause[] | undefined
  readonly where?: SqlNode | undefined
  readonly groupBy?: readonly SqlNode[] | undefined
  readonly orderBy?: readonly SqlNode[] | undefined
  readonly limit?: SqlNode | undefined
  readonly offset?: SqlNode | undefined
  readonly lock?: LockClause | undefined
}

export interface InsertNode {
  readonly kind: 'insert'
  readonly table: string
  readonly columns: readonly string[]
  /** Absent for one row of defaults. */
  readonly values?: SqlNode | undefined
  /** The insert may give a value to a column that is always generated. */
  readonly overriding?: boolean | undefined
  /** The table's key column. If given, a row whose key exists already is skipped without an error. */
  readonly skipDuplicatesOf?: string | undefined
  readonly returning?: readonly string[] | undefined
}

export interface UpdateNode {
  readonly kind: 'update'
  readonly table: string
  readonly assignments: readonly (readonly [column: string, value: SqlNode])[]
  readonly where: SqlNode
  readonly returning?: readonly string[] | undefined
}

export interface DeleteNode {
  readonly kind: 'delete'
  readonly table: string
  readonly where: SqlNode
  readonly returning?: readonly string[] | undefined
}

export interface SavepointNode {
  readonly kind: 'savepoint'
  readonly action: 'create' | 'rollback' | 'release'
  readonly name: string
}

/** Sets when the transaction's deferrable constraints are checked. */
export interface SetConstraintsNode {
  readonly kind: 'setConstraints'
  readonly timing: 'deferred' | 'immediate'
}

export const alwaysTrue = '1 = 1'
export const alwaysFalse = '1 = 0'

export const noCast: ParameterCast = { before: '', after: '' }

export const parameter = (value: Parameter, cast = noCast): SqlNode => ({ kind: 'parameter', value, cast })

/** A placeholder for the `shown` form of a deferred node. */
export const anyParameter = parameter(null)

export function parameterRows(casts: readonly ParameterCast[], rows: ParameterRows, parenthesized = true): SqlNode {
  return { kind: 'parameter-rows', casts, rows, parenthesized }
}

export function fragment(texts: TemplateStringsArray, ...nodes: readonly SqlNode[]): SqlNode {
  return { kind: 'fragment', texts, nodes }
}

export function deferred(shown: SqlNode, resolve: DeferredNode['resolve']): SqlNode {
  return { kind: 'deferred', shown, resolve }
}

export const singleUseIf = (condition: boolean, node: SqlNode): SqlNode =>
  condition ? { kind: 'single-use', node } : node

export const aliased = (node: SqlNode, alias: string): SqlNode => fragment`${node} as ${alias}`

export function separated(items: readonly SqlNode[], separator = ', '): SqlNode {
  return (items.length === 1 && items[0]) || { kind: 'list', items, separator }
}

/** Joins the conditions that are given with `and`; `undefined` if there are none. */
export function conjunction(first: SqlNode, ...others: readonly (SqlNode | false | undefined)[]): SqlNode
export function conjunction(...conditions: readonly (SqlNode | false | undefined)[]): SqlNode | undefined
export function conjunction(...conditions: readonly (SqlNode | false | undefined)[]): SqlNode | undefined {
  const given = conditions.filter((condition): condition is SqlNode => Boolean(condition))
  return given.length > 0 ? separated(given, ' and ') : undefined
}
