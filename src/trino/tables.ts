/** The sources' tables, as Trino sees them through the catalogs that `entente trino catalogs` writes. */
import type { Catalog, SourceSettings } from '../catalog/index.ts'
import type { TypedSql } from '../expression/index.ts'
import { placeOf } from '../planner/index.ts'
import { EntenteError, must } from '../runtime/index.ts'
import type { TableRef } from '../source/index.ts'
import type { Typed } from '../values/index.ts'
import { mysqlValue, postgresValue } from './columns.ts'
import { collectionSql, documentValue } from './documents.ts'
import { cannotRun, identifier } from './sql.ts'

export type ConnectorFamily = 'postgres' | 'mysql' | 'mongodb'

const familiesByScheme = new Map<string, ConnectorFamily>([
  ['postgres', 'postgres'],
  ['postgresql', 'postgres'],
  ['mysql', 'mysql'],
  ['mariadb', 'mysql'],
  ['mongodb', 'mongodb'],
  ['mongodb+srv', 'mongodb'],
])

/** `undefined` for a source that Trino has no connector for. */
export function familyOf({ url, adapter }: SourceSettings): ConnectorFamily | undefined {
  return adapter ? undefined : familiesByScheme.get(url.slice(0, url.indexOf(':')))
}

export function unreachable({ name, url, adapter }: SourceSettings): EntenteError {
  const kind = url.startsWith('sqlite:') && !adapter ? 'is a SQLite file' : 'has an adapter of its own'
  return cannotRun(`the source ${name} ${kind}, which Trino has no connector for`)
}

export const catalogName = ({ analytics }: Catalog, source: string): string =>
  (analytics?.catalogs.get(source) ?? source).toLowerCase()

export interface TrinoTable {
  /** For a `from` clause. */
  readonly sql: string
  /** The value of each column that was asked for. */
  readonly stored: readonly TypedSql[]
}

export function tableOf(catalog: Catalog, source: string, table: TableRef, columns: readonly Typed[]): TrinoTable {
  const { info } = table
  const family = must(familyOf(must(catalog.sources.get(source))))
  const place = (read: readonly Typed[]): string => placeOf(source, info.name, read)
  if (family === 'mongodb') {
    const stored = columns.map((column) => documentValue(table, column, place([column])))
    return { sql: collectionSql(catalogName(catalog, source), table, columns, place), stored }
  }
  const stored = columns.map((column) => {
    const found = info.columns.find(({ name }) => name === column.name)
    if (!found) throw new EntenteError('BAD_CONFIG', `there is no such column: ${place([column])}`)
    return (family === 'postgres' ? postgresValue : mysqlValue)(found, place([column]))
  })
  return {
    sql: [catalogName(catalog, source), must(info.namespace), info.name.table].map(identifier).join('.'),
    stored,
  }
}
