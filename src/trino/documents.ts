/**
 * MongoDB collections as Trino's tables. Left alone, Trino guesses the columns from one document, and reads a value of
 * another type as null or cuts it. So it is told of each mapped path, and to read all that it can as text.
 */
import type { Collection } from '../../adapters/mongodb/collection.ts'
import type { TableInfo } from '../source/table.ts'
import { entry } from '../values/collections.ts'
import type { Typed } from '../values/types.ts'
import type { Expression } from './casts.ts'
import { cannotRun, identifier, sqlTypes } from './sql.ts'

/** Where a catalog's MongoDB database keeps what Trino is told. */
export const schemaCollection = 'entente_trino'

const kindsByType = {
  varchar: ['string', 'objectId', 'int', 'long', 'double', 'decimal', 'bool'],
  'timestamp(3)': ['date'],
  varbinary: ['binData', 'uuid'],
}

type Declared = keyof typeof kindsByType

/** `undefined` if no one type of Trino's holds all that the sample has shown at the path. */
function declaredType(table: TableInfo, { name, type }: Typed, unnest: string | undefined): Declared | undefined {
  if (type === 'json') return undefined
  const seen = (table as Collection).shapes.get(name)?.kinds ?? []
  const kinds = seen.filter((kind) => kind !== 'array' || name !== unnest)
  // Java spells these otherwise than we do.
  if (type === 'string' && (kinds.includes('double') || kinds.includes('decimal'))) return undefined
  if (kinds.length === 0 && type === 'bytes') return 'varbinary'
  const types = Object.keys(kindsByType) as Declared[]
  return types.find((declared) => kinds.every((kind) => kindsByType[declared].includes(kind)))
}

const pathSql = (path: string): string => path.split('.').map(identifier).join('.')

export function unnestSql(path: string): string {
  // Trino would spread an element that is a row over several columns.
  return `cross join unnest(transform(${pathSql(path)}, element -> row(element))) as unnested (entente_element)`
}

/** Each expression fails to compile unless Trino has the declared type, and keeps filters from MongoDB's collations. */
export function documentValue(table: TableInfo, column: Typed, unnest: string | undefined, place: string): Expression {
  const { name } = column
  const inElement = unnest !== undefined && `${name}.`.startsWith(`${unnest}.`)
  const sql = pathSql(inElement ? `entente_element${name.slice(unnest.length)}` : name)
  switch (declaredType(table, column, unnest)) {
    case 'varchar':
      return { sql: `concat(${sql}, '')`, type: 'string' }
    case 'varbinary':
      return { sql: `concat(${sql}, X'')`, type: 'bytes' }
    case 'timestamp(3)':
      return { sql: `cast(date_add('day', 0, ${sql}) as ${sqlTypes.timestamp})`, type: 'timestamp' }
    default: {
      const problem =
        'a MongoDB field holds JSON, mixes dates or bytes with other values, or has fractions read as text'
      throw cannotRun(`${problem} (${place})`, problem)
    }
  }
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
export function collectionSchema(table: TableInfo, uses: readonly PathUse[]): object {
  const root: Member = { members: new Map() }
  const at = (path: string): Member =>
    path.split('.').reduce((outer, name) => entry(outer.members, name, () => ({ members: new Map() })), root)
  for (const { column, unnest } of uses) {
    const type = declaredType(table, column, unnest)
    if (type) at(column.name).type = type
    if (unnest !== undefined) at(unnest).isArray = true
  }
  const fields = [...root.members].map(([name, member]) => ({ name, type: typeOf(member), hidden: false }))
  return { table: table.name.table, fields }
}

function typeOf({ members, type = 'varchar', isArray }: Member): string {
  const fields = [...members].map(([name, member]) => `${identifier(name)} ${typeOf(member)}`)
  const element = fields.length > 0 ? `row(${fields.join(', ')})` : type
  return isArray ? `array(${element})` : element
}
