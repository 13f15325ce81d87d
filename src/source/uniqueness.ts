/** What a table's keys say of the number of rows that a select can yield. */
import { conjunctsOf } from '../values/filter.ts'
import type { Column, LocalFilter, Select, TableRef } from './select.ts'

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
  const { primaryKey, indexes } = table.info
  const has = (name: string): boolean => columns.some((column) => column.table === table && column.name === name)
  const keys = [primaryKey, ...indexes.filter(({ unique }) => unique).map((index) => index.columns)]
  return !table.unnest && keys.some((key) => key.length > 0 && key.every(has))
}
