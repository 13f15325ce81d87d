/**
 * Checks that new rows could be deleted again, without deleting them.
 *
 * For each row that it deletes, an engine searches every table that refers to it. Where such a foreign key has no index,
 * that reads the whole table each time, which would be too slow for a trial that precedes every commit.
 */

import { chunksOf, entry } from '../../../src/runtime/collections.ts'
import { must } from '../../../src/runtime/errors.ts'
import type { Change, Image } from '../../../src/source/write.ts'
import type { Parameter, Referrer, SqlCommand } from '../compiler/contract.ts'
import { resultList } from '../compiler/outputs.ts'
import { plain, type Send } from '../driver/connection.ts'
import { rowsIn, StoredRows, valuesKey } from './stored-rows.ts'
import { differing } from './swap.ts'

const rowsPerLookup = 500

/** Neighbouring changes to one table that are all inserts, all updates or all deletes. */
export interface ChangeRun {
  readonly rows: StoredRows
  readonly changes: Change[]
}

export const isInsert = ({ changes }: ChangeRun): boolean => !changes[0]?.before

interface NewRows {
  readonly rows: StoredRows
  readonly images: Image[]
}

/** By the table's id. */
export type Inserted = ReadonlyMap<string, NewRows>

/** The new rows, if the trial should leave them in place. `runs` are in the order of the undo. */
export function insertsToLeave(runs: readonly ChangeRun[]): Inserted | undefined {
  const inserted = new Map<string, NewRows>()
  for (const run of runs) {
    const { rows, changes } = run
    if (isInsert(run)) {
      const { images } = entry(inserted, rows.table.id, () => ({ rows, images: [] }))
      for (const { after } of changes) images.push(must(after))
    } else if (inserted.has(rows.table.id) || (inserted.size > 0 && changesReferredKey(run))) {
      // This step of the undo may need a new row to be gone: for its unique value, or because it refers to the key.
      return undefined
    }
  }
  const all = [...inserted.values()]
  const isSlow = all.some(({ rows }) => rows.table.referrers.some(({ indexed }) => !indexed))
  return isSlow && !all.some(mayFormCycle) ? inserted : undefined
}

function changesReferredKey({ rows, changes }: ChangeRun): boolean {
  const referred = rows.table.referrers.flatMap(({ targetColumns }) => targetColumns)
  return changes.some(
    ({ before, after }) => before && after && differing(after, before).some((name) => referred.includes(name)),
  )
}

/** Whether a new row may refer to a later one. Only deleting them shows whether the undo's order works then. */
function mayFormCycle({ rows: { table }, images }: NewRows): boolean {
  return table.referrers.some(({ id, columns, targetColumns, deferrable }) => {
    if (deferrable || id !== table.id) return deferrable
    const keys = new Set(images.map((image) => valuesKey(image, targetColumns)))
    return images.some((image) => keys.has(valuesKey(image, columns)))
  })
}

/** Fails as a delete from the table would, as for a missing privilege. Answers whether older rows refer to its new ones. */
export async function isReferredToByOlder(inserted: Inserted, parent: NewRows, send: Send): Promise<boolean> {
  const { table } = parent.rows
  await send([plain(`delete from ${table.sql} where false`)])
  for (const referrer of table.referrers.filter(({ validated }) => !validated)) {
    const own = inserted.get(referrer.id)
    const child = own && new StoredRows(own.rows.context, own.rows.table, own.rows.table, true)
    const lookups = Array.from(chunksOf(parent.images, rowsPerLookup), (some) =>
      referringTo(parent.rows, some, referrer, child?.output),
    )
    const ownKeys = new Set(own?.images.map(own.rows.keyOf))
    if (rowsIn(await send(lookups)).some((row) => !child || !ownKeys.has(child.keyOf(child.imageOf(row))))) return true
  }
  return false
}

/** Selects `output` of the rows that refer to these parents. Without it, only whether there is one. */
function referringTo(
  rows: StoredRows,
  parents: readonly Image[],
  referrer: Referrer,
  output?: readonly string[],
): SqlCommand {
  const { quote } = rows.context.server.driver.compiler
  const params: Parameter[] = []
  const { table, columns, targetColumns } = referrer
  const tuples = parents.map((image) => `(${targetColumns.map((name) => rows.bind(name, image, params))})`)
  const targets = targetColumns.map(quote)
  // The values come from the parent's columns, so that SQLite compares them with the affinity that the key does.
  const keys = `select ${targets} from ${rows.table.sql} where (${targets}) in (${tuples})`
  const from = table.schema === undefined ? quote(table.table) : `${quote(table.schema)}.${quote(table.table)}`
  const sql = `select ${output ? resultList(output) : 1} from ${from} where (${columns.map(quote)}) in (${keys})`
  return { sql: output ? sql : `${sql} limit 1`, params, once: true }
}
