/** The names of tables and columns in messages. */
import type { TableName } from '../../source/index.ts'
import { type Typed } from '../../values/index.ts'

export const tableText = ({ schema, table }: TableName): string => (schema ? `${schema}.${table}` : table)

export const placeOf = (source: string, table: TableName, columns: readonly Typed[]): string =>
  `source ${source}, table ${tableText(table)}, column ${columns.map(({ name }) => name).join(' and ')}`
