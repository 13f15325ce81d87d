/** The sources' tables and columns, as Trino sees them through the catalogs that `entente trino catalogs` writes. */
import type { Catalog, SourceSettings } from '../catalog/model.ts'
import { placeOf } from '../planner/places.ts'
import type { TableRef } from '../source/select.ts'
import type { ColumnInfo } from '../source/table.ts'
import { EntenteError, must } from '../values/errors.ts'
import type { Typed } from '../values/types.ts'
import { asDouble, type Expression } from './casts.ts'
import { collectionSql, documentValue } from './documents.ts'
import { cannotRun, checked, digitsMax, identifier, sqlTypes } from './sql.ts'

export type Family = 'postgres' | 'mysql' | 'mongodb'

const familiesByScheme = new Map<string, Family>([
  ['postgres', 'postgres'],
  ['postgresql', 'postgres'],
  ['mysql', 'mysql'],
  ['mariadb', 'mysql'],
  ['mongodb', 'mongodb'],
  ['mongodb+srv', 'mongodb'],
])

/** `undefined` for a source that Trino has no connector for. */
export function familyOf({ url, adapter }: SourceSettings): Family | undefined {
  return adapter ? undefined : familiesByScheme.get(url.slice(0, url.indexOf(':')))
}

export function unreachable({ name, url, adapter }: SourceSettings): EntenteError {
  const kind = url.startsWith('sqlite:') && !adapter ? 'is a SQLite file' : 'has an adapter of its own'
  return cannotRun(`the source ${name} ${kind}, which Trino has no connector for`)
}

export const catalogName = ({ analytics }: Catalog, source: string): string =>
  (analytics?.catalogs.get(source) ?? source).toLowerCase()

export interface Table {
  /** For a `from` clause. */
  readonly sql: string
  /** The value of each column that was asked for. */
  readonly stored: readonly Expression[]
}

export function tableOf(catalog: Catalog, source: string, table: TableRef, columns: readonly Typed[]): Table {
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
    return storedValue(found, family, place([column]))
  })
  return {
    sql: [catalogName(catalog, source), must(info.namespace), info.name.table].map(identifier).join('.'),
    stored,
  }
}

function storedValue({ name, type, nativeType }: ColumnInfo, family: Family, place: string): Expression {
  const column = identifier(name)
  const as = (sql: string): Expression => ({ sql, type })
  // What Trino has no type for, such as a domain or a `numeric` of any size, arrives as text.
  const asText: Expression = { sql: `cast(${column} as varchar)`, type: 'string' }
  const converted = as(`cast(${column} as ${sqlTypes[type]})`)
  switch (type) {
    case 'string':
      if (/^(?:character varying|varchar|text)\b(?!.*\[)/.test(nativeType)) return as(column)
      // Nor may the source do the comparing, by the rules of a type such as `citext` or an enum.
      return as(
        /^(?:character|char|bpchar)\b/.test(nativeType) ? `rtrim(${asText.sql}, ' ')` : `concat(${asText.sql}, '')`,
      )
    case 'numeric': {
      const digits = /^(?:numeric|decimal|bigint)\((\d+)/.exec(nativeType)?.[1]
      return Number(digits) <= digitsMax ? as(column) : asText
    }
    case 'float': {
      const double = nativeType.startsWith('double') ? column : asDouble(column)
      return as(checked(double, (v) => `if(is_finite(${v}), ${v})`, 'is not finite', place))
    }
    case 'boolean':
      return nativeType.startsWith('tinyint') ? { sql: `cast(${column} as integer)`, type: 'int' } : converted
    case 'json':
      return as(nativeType.startsWith('json') ? `json_format(${column})` : column)
    case 'timestamptz':
      if (family === 'mysql') return { sql: `cast(${column} as ${sqlTypes.timestamp})`, type: 'timestamp' }
      return nativeType.startsWith('timestamp') ? converted : asText
    default:
      return /^(?:integer|int|bigint|date|bytea)(?:\(\d+\))?$/.test(nativeType) ? as(column) : converted
  }
}
