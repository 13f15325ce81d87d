/** Tells when a SQLite table was altered. `sqlite_schema` holds the text of every definition. */

import { groupBy } from '../../src/runtime/index.ts'
import type { TableName } from '../../src/source/index.ts'
import type { DefinitionGuard, RunSql } from '../sql/compiler/contract.ts'
import { fingerprintOf } from '../sql/introspection/describe.ts'

/** Each definition under the table that it is on, and a table's also under those that it refers to. */
const definitionsSql = `
  select lower(tbl_name), type, sql from sqlite_schema where name not glob 'entente_*'
  union all
  select lower(link."table"), 'key', defined.sql from sqlite_schema as defined, pragma_foreign_key_list(defined.name) as link
  where defined.type = 'table' and defined.sql like '%references%'
  order by 1, 2, 3`

/** As SQLite's `lower`, which knows only ASCII. */
const lowered = (name: string): string => name.replace(/[A-Z]/g, (letter) => letter.toLowerCase())

export async function fingerprints(run: RunSql, names: readonly TableName[]): Promise<string[]> {
  const all = await run(definitionsSql)
  const byTable = groupBy(all, ([table]) => table)
  let ofAll: string | undefined
  return names.map(({ table }) => {
    const own = byTable.get(lowered(table)) ?? []
    if (!own.some(([, type]) => type === 'view')) return fingerprintOf(own)
    // A view's columns are those of whatever it reads.
    ofAll ??= fingerprintOf(all)
    return ofAll
  })
}

/** A transaction has the file's one write lock, so nothing is altered while it lasts. */
export const guardOf = (table: string): DefinitionGuard => ({
  requests: [{ sql: 'select sql from sqlite_schema where tbl_name = ? collate nocase', params: [table] }],
})
