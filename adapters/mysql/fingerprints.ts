/** Tells when a table of MySQL or MariaDB was altered. */

import { chunksOf, entry, groupBy } from '../../src/runtime/index.ts'
import type { TableName } from '../../src/source/index.ts'
import type { DefinitionGuard, RunSql } from '../sql/compiler/contract.ts'
import { plain } from '../sql/driver/connection.ts'
import { fingerprintOf } from '../sql/introspection/describe.ts'
import { cascadeKey, isSpellable, type QualifiedName, referencesOf, type TextRow, texts } from './catalog.ts'
import { hexLiteral } from './connection.ts'

const tablesPerStatement = 100

const columnFacts = `column_name, ordinal_position, column_type, is_nullable, column_default, extra, collation_name,
  column_key, privileges`

/** Catalog queries: the columns to select, the view, and its columns for the schema and for the table's name. */
const questions = [
  ['table_name, table_type, engine', 'tables', 'table_schema', 'table_name'],
  [`table_name, ${columnFacts}`, 'columns', 'table_schema', 'table_name'],
  ['table_name, index_name, seq_in_index, column_name, non_unique', 'statistics', 'table_schema', 'table_name'],
  ['event_object_table, trigger_name', 'triggers', 'event_object_schema', 'event_object_table'],
] as const

/**
 * Servers differ in whether names are case-sensitive. Mixing the facts of two tables only causes a needless refresh.
 */
const keyOf = ({ schema, table }: QualifiedName): string => `${schema}\0${table}`.toLowerCase()

export async function fingerprints(run: RunSql, names: readonly TableName[], fresh: boolean): Promise<string[]> {
  const [[database = ''] = []] = await texts(run, 'select database()')
  const grants = await texts(run, 'show grants')
  const places = names.map(({ schema = database, table }) => ({ schema, table }))
  const facts = new Map<string, TextRow[]>()
  const note = (place: QualifiedName, row: TextRow): unknown => entry(facts, keyOf(place), () => []).push(row)
  for (const [schema, all] of groupBy(places.filter(isSpellable), ({ schema }) => schema)) {
    for (const some of chunksOf(all, tablesPerStatement)) {
      const params = [schema, ...some.map(({ table }) => table)]
      for (const [output, view, schemaColumn, tableColumn] of questions) {
        const where = `${schemaColumn} = ? and ${tableColumn} in (${some.map(() => '?')})`
        for (const row of await texts(run, `select ${output} from information_schema.${view} where ${where}`, params)) {
          note({ schema, table: row[0] ?? '' }, row)
        }
      }
    }
  }
  // The other engines that undo is tested on have no foreign keys.
  const withKeys = places.filter((place) => facts.get(keyOf(place))?.some((row) => row[2] === 'InnoDB'))
  if (withKeys.length > 0) {
    const { keys, cascades } = await referencesOf(run, fresh)
    for (const row of keys) {
      const [schema = '', table = '', , , , target = '', targetSchema = ''] = row
      note({ schema, table }, row)
      note({ schema: targetSchema, table: target }, row)
    }
    for (const place of withKeys) note(place, [String(cascades?.get(cascadeKey(place)))])
  }
  return places.map((place) => fingerprintOf([grants, facts.get(keyOf(place))?.map(String).sort()]))
}

/** What this user may do with a table. */
export interface TablePrivileges {
  /** `select` is for at least one column, and `selectAll` for all of them. */
  readonly select: boolean
  readonly selectAll: boolean
  readonly lock: boolean
  /** False for a view, and for a user with privileges on some columns only. */
  readonly showCreate: boolean
}

/** Plain requests, so that they share the round trip that begins the transaction. */
export function guardOf(
  sql: string,
  { schema, table }: QualifiedName,
  { select, showCreate }: TablePrivileges,
): DefinitionGuard {
  const name = (text: string): string => `convert(${hexLiteral(text)} using utf8mb4)`
  const where = `table_schema = ${name(schema)} and table_name = ${name(table)}`
  const engine = `(select engine from information_schema.tables where ${where})`
  const definition = showCreate
    ? `show create table ${sql}`
    : `select ${columnFacts}, ${engine} from information_schema.columns where ${where}`
  return {
    requests: [...(select ? [`do (select 1 from ${sql} where false)`] : []), definition].map(plain),
    awaited: true,
  }
}
