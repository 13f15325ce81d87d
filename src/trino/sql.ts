/** Names and values in Trino's SQL. Nothing from a request or a federation file enters a statement but through here. */
import { EntenteError, quote } from '../runtime/index.ts'
import { scaleOf, type TypeName, type Value } from '../values/index.ts'

export const digitsMax = 38
/** The digits after the point that are kept of a number whose column declares no scale. */
export const looseScale = 12

/** A `numeric` may also be any other decimal or whole type. Every `timestamptz` is in UTC. */
export const sqlTypes: Readonly<Record<TypeName, string>> = {
  int: 'integer',
  bigint: 'bigint',
  numeric: `decimal(${digitsMax}, ${looseScale})`,
  float: 'double',
  string: 'varchar',
  boolean: 'boolean',
  date: 'date',
  timestamp: 'timestamp(6)',
  timestamptz: 'timestamp(6) with time zone',
  uuid: 'varchar',
  json: 'varchar',
  bytes: 'varbinary',
}

export function cannotRun(what: string, discreet?: string): EntenteError {
  const message = (reason: string): string => `Trino cannot run this: ${reason}`
  return new EntenteError('BAD_INPUT', message(what), { discreet: message(discreet ?? what) })
}

export const identifier = (name: string): string => `"${name.replaceAll('"', '""')}"`

/** Control characters are escaped, so that a statement can be printed. */
export function text(value: string): string {
  const quoted = `'${value.replaceAll("'", "''")}'`
  if (!/\p{Cc}/u.test(value)) return quoted
  return `U&${quoted.replace(/[\p{Cc}\\]/gu, (character) => `\\${character.charCodeAt(0).toString(16).padStart(4, '0')}`)}`
}

export function literalSql(type: TypeName, value: Value): string {
  if (value === null) return `cast(null as ${type === 'numeric' ? 'decimal(1)' : sqlTypes[type]})`
  const spelled = String(value)
  switch (type) {
    case 'string':
    case 'uuid':
    case 'json':
      return text(spelled)
    case 'int':
      return String(Number(value))
    case 'boolean':
      return String(value === true)
    case 'bytes':
      return `X${text(spelled.slice(2))}`
    case 'numeric':
      return decimal(spelled)
    case 'timestamp':
    case 'timestamptz':
      return `timestamp ${text(spelled.replace('T', ' ').replace('+00:00', ' UTC'))}`
    default:
      return `${sqlTypes[type]} ${text(spelled)}`
  }
}

function decimal(value: string): string {
  if (Math.max(scaleOf(value), value.replace(/^-?0?|\./g, '').length) <= digitsMax) return `decimal ${text(value)}`
  throw cannotRun(`the number ${quote(value)} has more than ${digitsMax} digits`)
}

/** Lets `body` mention an expression many times, although it is written and computed once. */
export function sharing(sql: string, body: (name: string) => string): string {
  return /^(?:\w+|"[^"]*")$/.test(sql) ? body(sql) : `transform(array[${sql}], v -> ${body('v')})[1]`
}

/** Stops the statement at a stored value that does not fit. `reason` completes "the stored value …". */
export function failSql(stored: string, reason: string, place: string): string {
  return `fail(concat('the stored value "', cast(${stored} as varchar), ${text(`" ${reason} (${place})`)}))`
}

/** Delimits our own message inside the text of an error that we make a source raise. */
export const failureMark = '~entente~'

/** Null for null; otherwise what `convert` gives, which is null for a value that does not fit. */
export function checked(
  sql: string,
  convert: (name: string) => string,
  reason: string,
  place: string,
  show = (name: string): string => name,
): string {
  return sharing(sql, (v) => `if(${v} is not null, coalesce(${convert(v)}, ${failSql(show(v), reason, place)}))`)
}
