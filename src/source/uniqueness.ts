/** What a table's keys say of the number of rows that a select can yield. */
import { conjunctsOf } from '../values/index.ts'
import type { Column, LocalFilter, Select, TableRef } from './select.ts'
import type { TableInfo } from './table.ts'

/** The columns that have one value in all rows that pass the filter. */
export const pinnedBy = (where: LocalFilter): Column[] =>
  conjunctsOf(where).flatMap((test) => (test.kind === 'compare' && test.op === 'eq' ? [test.ref] : []))

/** Whether at most one row has any one value in these columns. */
export function identifies({ from, joins = [] }: Pick<Select, 'from' | 'joins'>, columns: readonly Column[]): boolean {
  return (
    coversKey(from, columns) &&
    joins.every(({ table, on }) =>
      coversKey(
        table,
        on.map(([, inner]) => inner),
      ),
    )
  )
}

function coversKey(table: TableRef, columns: readonly Column[]): boolean {
  const names = columns.filter((column) => column.table === table).map(({ name }) => name)
  return !table.unnest && isUniqueIn(table.info, names)
}

/** Whether these columns include all of the primary key, or of a unique index. */
export function isUniqueIn({ primaryKey, indexes, keysUnenforced }: TableInfo, names: readonly string[]): boolean {
  if (keysUnenforced) return false
  const keys = [primaryKey, ...indexes.filter(({ unique }) => unique).map(({ columns }) => columns)]
  return keys.some((key) => key.length > 0 && key.every((name) => names.includes(name)))
}
