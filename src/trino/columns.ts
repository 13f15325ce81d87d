/**
 * The columns of SQL tables, with the values that they have in Entente. Trino lets the source compare a bare column, so a
 * column that its source would compare by other rules is hidden in a function that changes nothing.
 */
import type { TypedSql } from '../expression/index.ts'
import type { ColumnInfo } from '../source/index.ts'
import { cannotRun, checked, digitsMax, identifier, sqlTypes } from './sql.ts'

/** What Trino's own types would round, wrap or spell differently. The catalogs have these arrive as the source's text. */
export const typesAsText = {
  postgres: ['json', 'jsonb', 'time', 'timetz', 'bit'],
  mysql: ['json', 'bit', 'year'],
} as const

const textOf = (column: string): string => `concat(cast(${column} as varchar), '')`
const asText = (sql: string): TypedSql => ({ sql, type: 'string' })
const unpadded = (column: string): TypedSql => asText(`rtrim(cast(${column} as varchar), ' ')`)

export function postgresValue(info: ColumnInfo, place: string): TypedSql {
  const { nativeType, type } = info
  const column = identifier(info.name)
  if (/^(?:character varying(?:\(\d+\))?|text)$/.test(nativeType)) return asText(column)
  if (/(?:^| over )(?:character|bpchar)(?:\(\d+\))?(?: collate |$)/.test(nativeType)) return unpadded(column)
  // A domain arrives as text.
  const isDomain = nativeType.includes(' over ')
  if (isDomain && type === 'timestamptz') return asText(textOf(column))
  if (isDomain && type === 'bytes') return { sql: `from_hex(substr(${column}, 3))`, type }
  return commonValue(info, place)
}

export function mysqlValue(info: ColumnInfo, place: string): TypedSql {
  const { nativeType, type } = info
  const column = identifier(info.name)
  if (/^time\b/.test(nativeType)) {
    const problem = "its drivers misread MySQL's TIME"
    throw cannotRun(`${problem} (${place})`, problem)
  }
  if (/^(?:char|enum|set)\b/.test(nativeType)) return unpadded(column)
  if (nativeType.startsWith('tinyint') && type === 'boolean') return { sql: `cast(${column} as integer)`, type: 'int' }
  if (nativeType.startsWith('year')) return { sql: `cast(${textOf(column)} as integer)`, type }
  // MariaDB's driver spells five as b'101', and MySQL's as 5.
  if (nativeType.startsWith('bit')) {
    const binary = `from_base('0' || regexp_extract(${column}, '[01]*(?=.\\z)'), 2)`
    return { sql: `if(${column} like 'b%', ${binary}, cast(${column} as bigint))`, type: 'bigint' }
  }
  // The drivers read a zero date as null, but to the server it is the earliest date.
  if (type === 'date') return { sql: `date_add('day', 0, ${column})`, type }
  if (type === 'timestamp' || type === 'timestamptz')
    return { sql: `cast(date_add('day', 0, ${column}) as ${sqlTypes.timestamp})`, type: 'timestamp' }
  return commonValue(info, place)
}

function commonValue({ name, type, nativeType }: ColumnInfo, place: string): TypedSql {
  const column = identifier(name)
  switch (type) {
    case 'string':
    case 'json':
      return { sql: textOf(column), type }
    case 'numeric': {
      // A number of any size arrives as text.
      const digits = /^(?:numeric|decimal|bigint)\((\d+)/.exec(nativeType)?.[1]
      return Number(digits) <= digitsMax ? { sql: column, type } : asText(`cast(${column} as varchar)`)
    }
    case 'float': {
      // A cast to text would keep only seven digits of a single-precision number.
      const shortest = `if(${column} is not null, cast(format('%s', ${column}) as double))`
      const double = nativeType.startsWith('double') ? column : shortest
      return { sql: checked(double, (v) => `if(is_finite(${v}), ${v})`, 'is not finite', place), type }
    }
    default: {
      const isOwn = /^(?:integer|int|bigint|date|bytea)(?:\(\d+\))?$/.test(nativeType)
      return { sql: isOwn ? column : `cast(${column} as ${sqlTypes[type]})`, type }
    }
  }
}
