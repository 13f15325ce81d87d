/** The sources' tables and columns, as Trino sees them through the catalogs that `entente trino catalogs` writes. */
import type { Catalog, SourceSettings } from '../catalog/model.ts'
import { placeOf } from '../planner/places.ts'
import type { TableRef } from '../source/select.ts'
import type { ColumnInfo } from '../source/table.ts'
import { EntenteError, must } from '../values/errors.ts'
import type { Typed } from '../values/types.ts'
import { asDouble, type Expression } from './casts.ts'
import { documentValue, unnestSql } from './documents.ts'
import { cannotRun, checked, digitsMax, identifier, sqlTypes } from './sql.ts'

export type Family = 'postgres' | 'mysql' | 'mongodb'

/** `undefined` for a source that Trino has no connector for. */
export function familyOf({ url, adapter }: SourceSettings): Family | undefined {
  if (adapter) return undefined
  return url.startsWith('mariadb:')
    ? 'mysql'
    : (['postgres', 'mysql', 'mongodb'] as const).find((family) => url.startsWith(family))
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
  stored(column: Typed): Expression
}

export function tableOf(catalog: Catalog, source: string, { info, unnest }: TableRef): Table {
  const settings = must(catalog.sources.get(source))
  const family = familyOf(settings)
  const place = (column: Typed): string => placeOf(source, info.name, [column])
  const named = (...names: string[]): string => [catalogName(catalog, source), ...names].map(identifier).join('.')
  if (family === 'mongodb') {
    const database = decodeURIComponent(/\/\/[^/]*\/([^?]*)/.exec(settings.url)?.[1] ?? '')
    const sql = named(database, info.name.table)
    return {
      sql: unnest === undefined ? sql : `${sql} ${unnestSql(unnest)}`,
      stored: (column) => documentValue(info, column, unnest, place(column)),
    }
  }
  return {
    sql: named(...namesIn(info.id)),
    stored(column) {
      const found = info.columns.find(({ name }) => name === column.name)
      if (!found) throw new EntenteError('BAD_CONFIG', `there is no such column: ${place(column)}`)
      return storedValue(found, must(family), place(column))
    },
  }
}

/** A SQL table's id is its schema and its name, quoted as its engine does. */
const namesIn = (id: string): string[] =>
  Array.from(id.matchAll(/(["`])((?:\1\1|(?!\1).)*)\1/gs), ([, mark = '', name = '']) =>
    name.replaceAll(mark + mark, mark),
  )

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
