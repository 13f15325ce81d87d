/** Tables as SQLite's pragmas show them. Names match whatever their ASCII case. */
import type { ForeignKey, Index, TableName } from '../../src/source/index.ts'
import type { RawRow, Referrer, RunSql, UnresolvedTable } from '../sql/compiler/contract.ts'
import { actionOf, completed, doubleQuoted, grouped, noSuchTable } from '../sql/introspection/describe.ts'
import { guardOf } from './fingerprints.ts'
import { affinityOf, type SqliteColumn, typeFromDeclared } from './types.ts'

export async function tables(run: RunSql): Promise<TableName[]> {
  const rows = await run(
    `select name from pragma_table_list
     where schema = 'main' and type <> 'shadow' and name not glob 'sqlite_*' and name not glob 'entente_*' order by name`,
  )
  return rows.map(([table]) => ({ table: String(table) }))
}

interface Definition {
  readonly table: string
  readonly kind: string
  readonly strict: boolean
  readonly hasRowIds: boolean
  readonly sql: string
  readonly encoding: string
}

async function definitionOf(run: RunSql, name: TableName): Promise<Definition> {
  const [found] = await run(
    `select listed.name, listed.type, strict, wr, sql, (select encoding from pragma_encoding)
     from pragma_table_list(?) as listed join sqlite_schema as defined on defined.name = listed.name
     where schema = 'main' and defined.type in ('table', 'view')`,
    [name.table],
  )
  if (!found || (name.schema ?? 'main') !== 'main' || name.table.includes('\0')) throw noSuchTable(name)
  const [table = '', kind = '', strict, withoutRowIds, sql = '', encoding = ''] = found.map(String)
  const hasRowIds = kind === 'table' && withoutRowIds === '0'
  return { table, kind, strict: strict === '1', hasRowIds, sql, encoding }
}

/** One column of one index. */
interface IndexPart {
  readonly index: string
  /** Null for an expression. */
  readonly column: string | null
  readonly unique: boolean
  readonly primary: boolean
  readonly collation: string
}

async function indexPartsOf(
  run: RunSql,
  { table, hasRowIds }: Definition,
  primaryKey: readonly string[],
): Promise<IndexPart[]> {
  const rows = await run(
    `select listed.name, part.name, listed."unique", origin, lower(coll)
     from pragma_index_list(?) as listed, pragma_index_xinfo(listed.name) as part
     where not partial and key order by seq, seqno`,
    [table],
  )
  const parts = rows.map(([index, column, unique, origin, collation]) => ({
    index: String(index),
    column: column === null ? null : String(column),
    unique: Number(unique) === 1,
    primary: origin === 'pk',
    collation: String(collation),
  }))
  const [key] = primaryKey
  if (!hasRowIds || key === undefined || parts.some(({ primary }) => primary)) return parts
  return [{ index: rowIds, column: key, unique: true, primary: true, collation: 'binary' }, ...parts]
}

/** Stands for the index that a primary key does not need when it is the row id. No index can have this name. */
const rowIds = 'sqlite_rowid'

export async function describe(run: RunSql, name: TableName): Promise<UnresolvedTable> {
  const definition = await definitionOf(run, name)
  const { table, kind } = definition
  const primaryKey = await primaryKeyOf(run, table)
  const parts = await indexPartsOf(run, definition, primaryKey)
  const columns: SqliteColumn[] = []
  const declared = 'select name, type, "notnull", dflt_value, pk, hidden from pragma_table_xinfo(?) where hidden <> 1'
  for (const row of await run(declared, [table])) {
    const own = parts.filter(({ column }) => column === row[0])
    columns.push(columnOf(definition, row, own, await collationOf(run, definition, String(row[0]))))
  }
  const triggers = await run(`select sql from sqlite_schema where type = 'trigger' and tbl_name = ? collate nocase`, [
    table,
  ])
  // A constraint that replaces rows deletes them unseen, and one that ignores a row leaves it out, as a trigger might.
  const resolvesConflicts = /\bconflict\b[\s\S]*\b(?:replace|ignore|rollback|fail)\b/i.test(definition.sql)
  return completed(
    {
      name,
      id: table,
      sql: doubleQuoted(table),
      view: kind === 'view',
      returns: { insert: true, update: kind !== 'virtual', delete: kind !== 'virtual' },
      columns,
      primaryKey,
      indexes: indexesOf(parts),
      foreignKeys: linksOf(await run(`${keysSql} and defined.name = ? order by id, seq`, [table])).map(keyOf),
      referrers: await referrersOf(run, table),
      transactional: true,
      triggers: triggers.length > 0 || resolvesConflicts || kind === 'virtual',
      // What an `INSTEAD OF` trigger writes is not counted.
      redirectsInserts: kind === 'view' && triggers.length > 0,
      maySkipRows: resolvesConflicts || triggers.some(([sql]) => /\b(?:before|instead|ignore)\b/i.test(String(sql))),
      defersKeys: mayDeferKeys(definition.sql),
      guard: guardOf(table),
    },
    [
      triggers.length > 0 && 'it has a trigger',
      resolvesConflicts && 'one of its constraints has an ON CONFLICT clause',
      kind !== 'table' && `it is a ${kind} table`,
    ],
  )
}

/** No pragma shows whether a foreign key is deferred. */
const mayDeferKeys = (sql: string): boolean => /\bdeferred\b/i.test(sql)

/** Identifies a collation by how many of `a`, `A`, and `a` with one and two trailing blanks it distinguishes. */
const collationsByCount: Readonly<Record<string, string>> = { 4: 'binary', 3: 'nocase', 2: 'rtrim' }

/** No pragma shows a column's collation, but a union compares by it. That fails for an application's own collation. */
async function collationOf(run: RunSql, { table, kind, sql }: Definition, column: string): Promise<string | undefined> {
  if (kind === 'table' && !/collate/i.test(sql)) return 'binary'
  const none = `select ${doubleQuoted(column)} from ${doubleQuoted(table)} where 0`
  const rows = await run(`select count(*) from (${none} union values ('a'), ('A'), ('a '), ('a  '))`).catch(() => [])
  return collationsByCount[String(rows[0]?.[0])]
}

function columnOf(
  definition: Definition,
  row: RawRow,
  parts: readonly IndexPart[],
  collation: string | undefined,
): SqliteColumn {
  const { kind, strict, sql, encoding } = definition
  const [name, declared, required, initial, keyPosition, hidden] = row
  const nativeType = String(declared)
  const counter = parts.some(({ index }) => index === rowIds)
  const computed = Number(hidden) > 0
  // The parts of a union need not be as the first one is declared.
  const mixed = kind === 'virtual' || (kind === 'view' && /\bunion\b/i.test(sql))
  const scale = /^(?:dec|num).*,\s*(\d+)\s*\)/i.exec(nativeType)?.[1]
  const indexedBy = kind === 'view' ? [collation ?? ''] : parts.map((part) => part.collation)
  const affinity = mixed || (strict && /^any$/i.test(nativeType)) ? 'none' : affinityOf(nativeType)
  return {
    name: String(name),
    type: typeFromDeclared(nativeType),
    nativeType,
    nullable: !Number(required) && !Number(keyPosition),
    scale: scale === undefined ? undefined : Number(scale),
    default: initial === null ? undefined : String(initial),
    generated: counter || computed,
    computed,
    counter,
    volatile: false,
    dynamicallyTyped: true,
    // The affinity decides whether the text '1' equals the number 1.
    equality: `${collation ?? 'unknown'} ${affinity === 'integer' || affinity === 'real' ? 'numeric' : affinity}`,
    affinity,
    strict: counter || (strict && !computed),
    collation,
    indexedBy: indexedBy.filter((name) => Object.values(collationsByCount).includes(name)),
    encoding,
  }
}

async function primaryKeyOf(run: RunSql, table: string): Promise<string[]> {
  return (await run('select name from pragma_table_info(?) where pk order by pk', [table])).map(([name]) =>
    String(name),
  )
}

function indexesOf(parts: readonly IndexPart[]): Index[] {
  return grouped(parts, ({ index }) => index)
    .filter((index) => index.every(({ column }) => column !== null))
    .map((index) => ({ columns: index.map(({ column }) => String(column)), unique: index[0].unique }))
}

/** A foreign key names its target in any letter case, and may omit the columns if they are the primary key. */
const keysSql = `
  select defined.name, id, "from", on_delete, on_update,
    (select name from pragma_table_list(link."table")),
    (select name from pragma_table_xinfo(link."table") where iif("to" is null, pk = seq + 1, name = "to" collate nocase)),
    defined.sql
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

async function referrersOf(run: RunSql, table: string): Promise<Referrer[]> {
  const rows = await run(`${keysSql} and link."table" = ? collate nocase order by 1, id, seq`, [table])
  return linksOf(rows).map((link) => {
    const [[name, , , onDelete, onUpdate, , , sql]] = link
    const { columns, targetColumns } = keyOf(link)
    const id = String(name)
    return {
      id,
      table: { table: id },
      columns,
      targetColumns,
      onDelete: actionOf(onDelete),
      onUpdate: actionOf(onUpdate),
      deferrable: mayDeferKeys(String(sql)),
    }
  })
}
