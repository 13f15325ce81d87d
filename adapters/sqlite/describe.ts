/** Tables as SQLite's pragmas show them. Names match whatever their ASCII case. */
import type { ForeignKey, Index, TableName } from '../../src/source/table.ts'
import { actionOf, completed, doubleQuoted, grouped, noSuchTable, type Ties } from '../sql/describe.ts'
import type { RawRow, Run, SqlTable } from '../sql/language.ts'
import { affinityOf, type SqliteColumn, typeOf } from './types.ts'

export async function tables(run: Run): Promise<TableName[]> {
  const rows = await run(
    `select name from pragma_table_list
     where schema = 'main' and type <> 'shadow' and name not glob 'sqlite_*' and name not glob 'entente_*' order by name`,
  )
  return rows.map(([table]) => ({ table: String(table) }))
}

export async function describe(run: Run, name: TableName): Promise<SqlTable> {
  const [found] = await run(
    `select listed.name, listed.type, strict, wr, sql, (select encoding from pragma_encoding)
     from pragma_table_list(?) as listed join sqlite_schema as defined on defined.name = listed.name
     where schema = 'main' and defined.type in ('table', 'view')`,
    [name.table],
  )
  if (!found || (name.schema ?? 'main') !== 'main' || name.table.includes('\0')) throw noSuchTable(name)
  const [table, kind, strict, withoutRowId, definition, encoding] = found.map(String) as [string, ...string[]]
  const view = kind === 'view'
  // The parts of a union need not be of the type that the first one declares.
  const untyped = kind === 'virtual' || (view && /\bunion\b/i.test(definition ?? ''))

  const declared = await run(
    'select name, type, "notnull", dflt_value, pk, hidden from pragma_table_xinfo(?) where hidden <> 1',
    [table],
  )
  const primaryKey = await primaryKeyOf(run, table)
  const parts = await run(
    `select listed.name, part.name, listed."unique", origin, lower(coll)
     from pragma_index_list(?) as listed, pragma_index_xinfo(listed.name) as part
     where not partial and key order by seq, seqno`,
    [table],
  )
  const byRowId =
    kind === 'table' && withoutRowId === '0' && primaryKey.length === 1 && !parts.some((part) => part[3] === 'pk')

  const columns = declared.map(([column, type, required, initial, position, hidden]): SqliteColumn => {
    const nativeType = String(type)
    const counter = byRowId && Number(position) > 0
    const computed = Number(hidden) > 0
    const anything = untyped || (strict === '1' && /^any$/i.test(nativeType))
    const collations = parts.filter((part) => part[1] === column).map((part) => String(part[4]))
    const scale = /^(?:dec|num).*,\s*(\d+)\s*\)/i.exec(nativeType)?.[1]
    return {
      name: String(column),
      type: typeOf(nativeType),
      nativeType,
      nullable: !Number(required) && !Number(position),
      scale: scale === undefined ? undefined : Number(scale),
      default: initial === null ? undefined : String(initial),
      generated: counter || computed,
      computed,
      counter,
      volatile: false,
      affinity: anything ? 'none' : affinityOf(nativeType),
      strict: counter || (strict === '1' && !computed),
      indexedBy:
        counter || view
          ? ['binary']
          : collations.filter((collation) => ['binary', 'nocase', 'rtrim'].includes(collation)),
      utf8: encoding === 'UTF-8',
    }
  })
  return completed(
    {
      name,
      id: table,
      sql: doubleQuoted(table),
      view,
      returns: { insert: true, update: kind !== 'virtual', delete: kind !== 'virtual' },
      columns,
      primaryKey,
      indexes: [...(byRowId ? [{ columns: primaryKey, unique: true }] : []), ...indexesOf(parts)],
      foreignKeys: linksOf(await run(`${keysSql} and defined.name = ? order by id, seq`, [table])).map(keyOf),
      transactional: true,
    },
    (id) => tiesOf(run, id),
  )
}

async function primaryKeyOf(run: Run, table: string): Promise<string[]> {
  return (await run('select name from pragma_table_info(?) where pk order by pk', [table])).map(([name]) =>
    String(name),
  )
}

function indexesOf(parts: readonly RawRow[]): Index[] {
  return grouped(parts, ([index]) => index)
    .filter((index) => index.every(([, column]) => column !== null))
    .map((index) => ({ columns: index.map(([, column]) => String(column)), unique: Number(index[0][2]) === 1 }))
}

/** A key spells its target as its author did, and may leave out the columns of a primary key. */
const keysSql = `
  select defined.name, id, "from", on_delete, on_update,
    (select name from pragma_table_list(link."table")),
    (select name from pragma_table_xinfo(link."table") where iif("to" is null, pk = seq + 1, name = "to" collate nocase))
  from sqlite_schema as defined, pragma_foreign_key_list(defined.name) as link
  where defined.type = 'table' and defined.sql like '%references%'`

/** The keys whose targets exist, each as its rows. */
const linksOf = (rows: readonly RawRow[]): [RawRow, ...RawRow[]][] =>
  grouped(rows, ([table, id]) => `${id} ${table}`).filter((link) => link.every((part) => part[6] !== null))

const keyOf = (link: readonly [RawRow, ...RawRow[]]): ForeignKey => ({
  columns: link.map((part) => String(part[2])),
  target: { table: String(link[0][5]) },
  targetColumns: link.map((part) => String(part[6])),
})

async function tiesOf(run: Run, table: string): Promise<Ties> {
  const triggers = await run(`select 1 from sqlite_schema where type = 'trigger' and tbl_name = ? collate nocase`, [
    table,
  ])
  const rows = await run(`${keysSql} and link."table" = ? collate nocase order by 1, id, seq`, [table])
  const referrers = linksOf(rows).map((link) => {
    const [[name, , , onDelete, onUpdate]] = link
    const { columns, targetColumns } = keyOf(link)
    const id = String(name)
    return {
      id,
      table: { table: id },
      columns,
      targetColumns,
      onDelete: actionOf(onDelete),
      onUpdate: actionOf(onUpdate),
    }
  })
  return { triggers: triggers.length > 0, referrers }
}
