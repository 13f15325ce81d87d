/** The rows that an undo left alone, and what an operator can do with them. */
import { differences, overlay, pick } from './images.ts'
import type { Conflict } from './log/entries.ts'
import type { Rows } from './rewind.ts'

/** Gives a row that `Rewind` left alone its values from before, in the columns that the transaction wrote. */
export async function restore(rows: Rows, { table, identity, before, written }: Conflict): Promise<boolean> {
  let row = written && (await rows.image(table, pick(written, identity)))
  row ??= before && (await rows.image(table, pick(before, identity)))
  const next = row && before && written ? overlay(row, before, differences(before, written)) : before
  const isRestored = row && next ? differences(row, next).length === 0 : row === next
  return isRestored || rows.swap(table, row, next)
}
