/** What the engines' descriptions of a table have in common. */
import type { ForeignKey, Index, TableName } from '../../src/source/table.ts'
import { groupBy } from '../../src/values/collections.ts'
import { EntenteError, quote } from '../../src/values/errors.ts'
import type { ReferentialAction, Referrer, SqlColumn, SqlTable } from './language.ts'
import { spreads } from './tables.ts'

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

/** A foreign key, with the id of the table that has it. */
export interface Link extends Referrer {
  readonly id: string
}

/** What a table's rows are tied to. */
export interface Ties {
  /** The foreign keys that point at the table. */
  readonly referrers: readonly Link[]
  readonly triggers: boolean
}

export interface Parts<C extends SqlColumn>
  extends Pick<SqlTable, 'name' | 'id' | 'namespace' | 'sql' | 'view' | 'returns'> {
  readonly columns: readonly C[]
  readonly primaryKey: readonly string[]
  readonly indexes: readonly Index[]
  readonly foreignKeys: readonly ForeignKey[]
  readonly transactional: boolean
}

/** Completes a description by following cascades. `tiesOf` is asked once for each table that they reach. */
export async function completed<C extends SqlColumn>(
  parts: Parts<C>,
  tiesOf: (id: string, name: TableName) => Promise<Ties>,
): Promise<SqlTable & Parts<C>> {
  const own = await tiesOf(parts.id, parts.name)
  const reached = new Map<string, Ties>()
  const pending = own.referrers.filter(spreads)
  for (const link of pending) {
    if (reached.has(link.id)) continue
    const ties = link.id === parts.id ? own : await tiesOf(link.id, link.table)
    reached.set(link.id, ties)
    pending.push(...ties.referrers.filter(spreads))
  }
  const opaque = parts.view || [own, ...reached.values()].some(({ triggers }) => triggers)
  const identity = identityOf(parts)
  return {
    ...parts,
    ...own,
    sampled: false,
    identity,
    capturable: !opaque && identity.length > 0,
    reaches: opaque ? 'any' : [...reached.keys()],
  }
}

function identityOf({ primaryKey, indexes, columns }: Parts<SqlColumn>): readonly string[] {
  if (primaryKey.length > 0) return primaryKey
  const required = new Set(columns.filter(({ nullable }) => !nullable).map(({ name }) => name))
  return indexes.find((index) => index.unique && index.columns.every((name) => required.has(name)))?.columns ?? []
}
