/** What the engines' descriptions of a table have in common. */
import { createHash } from 'node:crypto'
import { EntenteError, groupBy, quote } from '../../../src/runtime/index.ts'
import type { Index, TableName } from '../../../src/source/index.ts'
import type { ReferentialAction, SqlColumn, UnresolvedTable } from '../compiler/contract.ts'

export const doubleQuoted = (identifier: string): string => `"${identifier.replaceAll('"', '""')}"`

export function noSuchTable({ schema, table }: TableName): EntenteError {
  const where = schema === undefined ? '' : ` in the schema ${quote(schema)}`
  return new EntenteError('BAD_CONFIG', `there is no table or view ${quote(table)}${where}`)
}

/** The items by a key, in the order of their first appearance. */
export function grouped<T>(items: readonly T[], keyOf: (item: T) => unknown): [T, ...T[]][] {
  return [...groupBy(items, keyOf).values()] as [T, ...T[]][]
}

export const isIndexed = (indexes: readonly Index[], column: string): boolean =>
  indexes.some(({ columns }) => columns.includes(column))

export function actionOf(rule: unknown): ReferentialAction {
  const action = String(rule).toLowerCase()
  return action === 'cascade' || action === 'set null' || action === 'set default' ? action : 'none'
}

export const fingerprintOf = (facts: unknown): string =>
  createHash('sha256').update(JSON.stringify(facts)).digest('base64')

/** What an engine reads of a table from its catalog. */
export interface CatalogFacts<C extends SqlColumn>
  extends Omit<UnresolvedTable, 'columns' | 'sampled' | 'identity' | 'capturable' | 'reaches' | 'uncapturableBecause'> {
  readonly columns: readonly C[]
}

/** A feature that undo is not tested to restore, as in `it has a trigger`; `false` if the table lacks it. */
export type CaptureObstacle = string | false | undefined

/** A write can be captured only if the table has none of the obstacles, is no view, and has a key. */
export function completed<C extends SqlColumn>(
  parts: CatalogFacts<C>,
  obstacles: readonly CaptureObstacle[],
): UnresolvedTable & CatalogFacts<C> {
  const identity = identityOf(parts)
  const because = [
    parts.view && 'it is a view',
    ...obstacles,
    identity.length === 0 && 'it has neither a primary key nor a unique index without nulls',
    ...indirectChangesOf(parts, identity),
  ].find((obstacle) => typeof obstacle === 'string')
  return {
    ...parts,
    columns: parts.columns.map((column) => ({ ...column, derived: isDerived(column) })),
    sampled: false,
    // A row that is deleted by a cascade from another row of the same statement is not counted.
    maySkipRows:
      parts.maySkipRows || parts.referrers.some(({ id, onDelete }) => id === parts.id && onDelete === 'cascade'),
    identity,
    capturable: because === undefined,
    uncapturableBecause: because,
    reaches: parts.view || parts.triggers ? 'any' : [],
  }
}

const isDerived = ({ computed, volatile }: SqlColumn): boolean => computed || volatile

/** Change capture follows the columns that an update names. Generated and `ON UPDATE` columns change unnamed. */
function indirectChangesOf(parts: CatalogFacts<SqlColumn>, identity: readonly string[]): CaptureObstacle[] {
  const { columns, referrers, transactional } = parts
  const derived = columns.filter(isDerived).map(({ name }) => name)
  const hasDerived = (names: readonly string[]): boolean => names.some((name) => derived.includes(name))
  return [
    // A table without transactions cannot commit last, so there only the updates are refused.
    transactional && hasDerived(identity) && 'its key has a generated or ON UPDATE column',
    referrers.some(({ onUpdate, targetColumns }) => onUpdate !== 'none' && hasDerived(targetColumns)) &&
      'a foreign key cascades from a generated or ON UPDATE column',
  ]
}

function identityOf({ primaryKey, indexes, columns }: CatalogFacts<SqlColumn>): readonly string[] {
  if (primaryKey.length > 0) return primaryKey
  const required = new Set(columns.filter(({ nullable }) => !nullable).map(({ name }) => name))
  return indexes.find((index) => index.unique && index.columns.every((name) => required.has(name)))?.columns ?? []
}
