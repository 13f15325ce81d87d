/**
 * MongoDB collections as Trino's tables. Left alone, Trino guesses the columns from one document, and reads a value of
 * another type as null or cuts it. So it is told of each mapped path, and to read all that it can as text. A sample
 * chooses the types, and MongoDB checks each document against them as Trino reads it.
 */
import type { TypedSql } from '../expression/index.ts'
import { entry, must } from '../runtime/index.ts'
import type { TableInfo, TableRef } from '../source/index.ts'
import type { Typed, TypeName } from '../values/index.ts'
import { cannotRun, failureMark, identifier, sqlTypes, text } from './sql.ts'

/** Where a catalog's MongoDB database keeps what Trino is told. */
export const schemaCollection = 'entente_trino'

type Declared = 'varchar' | 'timestamp(3)' | 'varbinary'

/** A type of Trino's, and the BSON types that come through it with the meaning that they have in Entente. */
interface Reading {
  readonly declared: Declared
  readonly kinds: readonly string[]
}

const asText = (...kinds: string[]): Reading => ({ declared: 'varchar', kinds: ['string', ...kinds] })
const asBinary: Reading = { declared: 'varbinary', kinds: ['binData'] }
const numbers = [asText('int', 'long', 'double', 'decimal', 'bool')]
const times: Reading[] = [asText(), { declared: 'timestamp(3)', kinds: ['date'] }]

const readingsByType: Readonly<Record<TypeName, readonly Reading[]>> = {
  int: numbers,
  bigint: numbers,
  numeric: numbers,
  float: numbers,
  boolean: numbers,
  // Java spells fractions otherwise than we do.
  string: [asText('objectId', 'int', 'long', 'bool')],
  date: times,
  timestamp: times,
  timestamptz: times,
  uuid: [asText(), asBinary],
  bytes: [asBinary, asText()],
  json: [],
}

/** The first reading that holds all that the sample has shown at the path. */
function readingOf({ info, unnest }: TableRef, { name, type }: Typed): Reading | undefined {
  const seen = (info.shapes?.get(name)?.kinds ?? [])
    .filter((kind) => kind !== 'array' || name !== unnest)
    .map((kind) => (kind === 'uuid' ? 'binData' : kind))
  return readingsByType[type].find(({ kinds }) => seen.every((kind) => kinds.includes(kind)))
}

const pathSql = (path: string): string => path.split('.').map(identifier).join('.')

/** The rest of a path that leads into an unnested element, with its dot. */
function withinElement({ unnest }: TableRef, path: string): string | undefined {
  return unnest !== undefined && `${path}.`.startsWith(`${unnest}.`) ? path.slice(unnest.length) : undefined
}

/** Each expression fails to compile unless Trino has the declared type, and keeps filters from MongoDB's collations. */
export function documentValue(table: TableRef, column: Typed, place: string): TypedSql {
  const rest = withinElement(table, column.name)
  const sql = pathSql(rest === undefined ? column.name : `entente_element${rest}`)
  if (/(?:^|\.)\$/.test(column.name)) {
    const problem = 'the name of a MongoDB field starts with $'
    throw cannotRun(`${problem} (${place})`, problem)
  }
  switch (readingOf(table, column)?.declared) {
    case 'varchar':
      return { sql: `concat(${sql}, '')`, type: 'string' }
    case 'varbinary':
      return { sql: `concat(${sql}, X'')`, type: 'bytes' }
    case 'timestamp(3)':
      return { sql: `cast(date_add('day', 0, ${sql}) as ${sqlTypes.timestamp})`, type: 'timestamp' }
    default: {
      const problem = 'a MongoDB field holds JSON, or BSON types that Trino would misread'
      throw cannotRun(`${problem} (${place})`, problem)
    }
  }
}

/** For a `from` clause. It fails at a document in which Trino would misread one of the columns. */
export function collectionSql(
  catalog: string,
  table: TableRef,
  columns: readonly Typed[],
  place: (columns: readonly Typed[]) => string,
): string {
  const { info, unnest } = table
  const checks = columns.map((column) => ({ holds: fits(table, column), column }))
  if (unnest !== undefined) checks.unshift({ holds: unnests(unnest), column: { name: unnest, type: 'json' } })
  // A filter has no operator that raises an error, but a failed conversion does, and quotes its input.
  const assertions = checks.map(({ holds, column }) => {
    const reason = `a stored value has a BSON type that Trino would misread (${place([column])})`
    return { $toInt: { $cond: [holds, 1, failureMark + reason + failureMark] } }
  })
  const filter = JSON.stringify({ $expr: { $and: assertions } })
  const [database, collection] = [must(info.namespace), info.name.table].map((name) => text(name.toLowerCase()))
  const sql = `table(${identifier(catalog)}.system.query(${database}, ${collection}, ${text(filter)}))`
  if (unnest === undefined) return sql
  // Trino would spread an element that is a row over several columns.
  return `${sql} cross join unnest(transform(${pathSql(unnest)}, element -> row(element))) as unnested (entente_element)`
}

const isOneOf = (value: string, kinds: readonly string[]): object => ({
  $in: [{ $type: value }, [...kinds, 'null', 'missing']],
})

/** A path that passes through an array gives an array, which no reading takes. */
function fits(table: TableRef, column: Typed): object {
  const { kinds } = must(readingOf(table, column))
  const rest = withinElement(table, column.name)
  if (rest === undefined) return isOneOf(`$${column.name}`, kinds)
  const input = { $ifNull: [`$${table.unnest}`, []] }
  return { $allElementsTrue: { $map: { input, in: isOneOf(`$$this${rest}`, kinds) } } }
}

/** Trino finds no element in a single value, and takes an array on the way for a document. */
function unnests(path: string): object {
  const outer = Array.from(path.matchAll(/\./g), ({ index }) => ({ $not: { $isArray: `$${path.slice(0, index)}` } }))
  return { $and: [...outer, isOneOf(`$${path}`, ['array'])] }
}

interface Member {
  readonly members: Map<string, Member>
  type?: Declared
  isArray?: boolean
}

export interface PathUse {
  readonly column: Typed
  readonly unnest: string | undefined
}

/** The document in `schemaCollection` that describes a collection. */
export function collectionSchema(info: TableInfo, uses: readonly PathUse[]): object {
  const root: Member = { members: new Map() }
  const at = (path: string): Member =>
    path.split('.').reduce((outer, name) => entry(outer.members, name, () => ({ members: new Map() })), root)
  for (const { column, unnest } of uses) {
    const type = readingOf({ info, unnest }, column)?.declared
    if (type) at(column.name).type = type
    if (unnest !== undefined) at(unnest).isArray = true
  }
  const fields = [...root.members].map(([name, member]) => ({ name, type: typeOf(member), hidden: false }))
  return { table: info.name.table, fields }
}

function typeOf({ members, type = 'varchar', isArray }: Member): string {
  const fields = [...members].map(([name, member]) => `${identifier(name)} ${typeOf(member)}`)
  const element = fields.length > 0 ? `row(${fields.join(', ')})` : type
  return isArray ? `array(${element})` : element
}
