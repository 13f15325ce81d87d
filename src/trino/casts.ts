/** A value of one type as a value of another, where nothing is lost: `readStored` in Trino's SQL. */
import type { TypedSql } from '../expression/index.ts'
import type { TypeName } from '../values/index.ts'
import { cannotRun, checked, looseScale, sqlTypes } from './sql.ts'

/** SQL that converts `v`, which it may mention more than once. */
type Convert = (v: string) => string

/** A cast that cannot fail, one that gives null for a value that does not fit, or two casts through the type `via`. */
type Route = { readonly always: Convert } | { readonly attempt: Convert } | { readonly via: TypeName }

const always = (convert: Convert): Route => ({ always: convert })
const attempt = (convert: Convert): Route => ({ attempt: convert })
const via = (type: TypeName): Route => ({ via: type })

const same = always((v) => v)
const plainly = (type: TypeName): Route => always((v) => `cast(${v} as ${sqlTypes[type]})`)
const narrowed = (type: TypeName): Route =>
  attempt((v) => `if(try_cast(${v} as ${sqlTypes[type]}) = ${v}, try_cast(${v} as ${sqlTypes[type]}))`)

/** Through its text, a number is rounded once, to the nearest double. */
export const asDouble = (sql: string): string => `cast(cast(${sql} as varchar) as double)`

/** A cast rounds, which must not go unseen. With an exponent, the text is that of a double. */
const textAsDecimal = attempt((v) => {
  const read = `try_cast(${v} as ${sqlTypes.numeric})`
  const plain = `regexp_like(${v}, '\\A[+-]?\\d*(\\.\\d{0,${looseScale}}0*)?\\z')`
  return `if(${plain} or regexp_like(${v}, '[eE]') and ${asDouble(read)} = try_cast(${v} as double), ${read})`
})

/** MongoDB may hold a whole number as a double, whose text is `7.0` or `1.0E7`. */
const textAsWhole = (type: TypeName): Route =>
  attempt((v) => {
    const [read, double] = [`try_cast(${v} as ${sqlTypes[type]})`, `try_cast(${v} as double)`]
    return `coalesce(${read}, if(${double} % 1 = 0 and abs(${double}) < 1e15, try_cast(${double} as ${sqlTypes[type]})))`
  })

/** A time without an offset is in UTC, whatever the session's zone. */
const textAsInstant = attempt((v) => {
  const zone = `if(regexp_like(${v}, '[zZ]\\z|:.*[+-]'), '', ' UTC')`
  return `at_timezone(try_cast(replace(upper(${v}), 'T', ' ') || ${zone} as ${sqlTypes.timestamptz}), 'UTC')`
})

export const sinceEpochSql = (count: string, nanosEach: number): string =>
  `try(cast(at_timezone(from_unixtime_nanos(${count} * decimal '${nanosEach}'), 'UTC') as ${sqlTypes.timestamptz}))`

const uuidForm = `'\\A[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\\z'`

const fromWhole = {
  numeric: always((v) => `cast(${v} as decimal(19))`),
  float: plainly('float'),
  string: plainly('string'),
  boolean: always((v) => `(${v} <> 0)`),
  timestamptz: attempt((v) => sinceEpochSql(v, 1e9)),
  timestamp: via('timestamptz'),
  date: via('timestamptz'),
}

const routes: { readonly [From in TypeName]?: { readonly [To in TypeName]?: Route } } = {
  int: { ...fromWhole, bigint: plainly('bigint') },
  bigint: { ...fromWhole, int: narrowed('int') },
  numeric: { int: narrowed('int'), bigint: narrowed('bigint'), float: always(asDouble), boolean: via('bigint') },
  float: {
    numeric: attempt((v) => {
      const read = `try_cast(cast(${v} as varchar) as ${sqlTypes.numeric})`
      return `if(${asDouble(read)} = ${v}, ${read})`
    }),
    int: via('numeric'),
    bigint: via('numeric'),
  },
  boolean: { int: plainly('int'), bigint: via('int'), numeric: via('int'), string: plainly('string') },
  string: {
    int: textAsWhole('int'),
    bigint: textAsWhole('bigint'),
    numeric: textAsDecimal,
    float: attempt((v) => `if(is_finite(try_cast(${v} as double)), try_cast(${v} as double))`),
    boolean: attempt((v) => `if(${v} in ('true', 'false'), ${v} = 'true', try_cast(${v} as bigint) <> 0)`),
    timestamptz: textAsInstant,
    timestamp: via('timestamptz'),
    date: via('timestamptz'),
    uuid: attempt((v) => `if(regexp_like(lower(${v}), ${uuidForm}), lower(${v}))`),
    json: same,
    bytes: always((v) => `to_utf8(${v})`),
  },
  date: { timestamp: plainly('timestamp'), timestamptz: via('timestamp'), string: plainly('string') },
  timestamp: { date: narrowed('date'), timestamptz: always((v) => `with_timezone(${v}, 'UTC')`) },
  timestamptz: { timestamp: plainly('timestamp'), date: via('timestamp') },
  uuid: { string: same },
  bytes: {
    uuid: attempt((v) => `if(length(${v}) = 16, cast(try_cast(${v} as uuid) as varchar))`),
    string: attempt((v) => `if(to_utf8(from_utf8(${v})) = ${v}, from_utf8(${v}))`),
  },
}

/** `place` says in an error where the value is from. */
export function castSql(from: TypedSql, type: TypeName, place: string, wanted = type): TypedSql {
  if (from.type === type) return from
  const route = routes[from.type]?.[type]
  if (!route) throw cannotRun(`${from.type} is read as ${type} (${place})`, `${from.type} is read as ${type}`)
  if ('via' in route) return castSql(castSql(from, route.via, place, wanted), type, place, wanted)
  if ('always' in route) return { sql: route.always(from.sql), type }
  const room = type === 'numeric' ? ` that fits Trino's ${sqlTypes.numeric}` : ''
  const show = from.type === 'bytes' ? (v: string): string => `to_hex(${v})` : undefined
  return { sql: checked(from.sql, route.attempt, `is no ${wanted}${room}`, place, show), type }
}
