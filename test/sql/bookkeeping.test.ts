import { expect, test } from 'vitest'
import { prepared, sqlEngines } from './support.ts'

/** The types and table options of format version 1, and a query for all that the catalog says of the tables. */
const released = {
  postgres: {
    ddl: ['text collate "C"', 'text', ''],
    catalog: `select attname, format_type(atttypid, atttypmod), attnotnull, attcollation, atthasdef, relname
      from pg_attribute join pg_class c on c.oid = attrelid where relname like 'entente%' and attnum > 0 order by relname, attnum`,
  },
  mysql: {
    ddl: ['varbinary(255)', 'longtext character set utf8mb4', 'engine = InnoDB'],
    catalog: `select column_name, column_type, is_nullable, column_default, collation_name, column_key, extra, engine
      from information_schema.columns natural join (select table_schema, table_name, engine from information_schema.tables) as t
      where table_schema = database() order by table_name, ordinal_position`,
  },
  sqlite: {
    ddl: ['text', 'text', 'without rowid'],
    catalog: `select t.name as owner, t.wr, c.* from pragma_table_list as t, pragma_table_info(t.name) as c
      where t.name like 'entente%' order by t.name, cid`,
  },
}

test.each(sqlEngines)('concurrent installs create the tables of format version 1, on %s', async (engine) => {
  const { ddl, catalog } = released[engine]
  const [key, note, options] = ddl
  const before = await prepared(
    engine,
    `create table entente_markers (marker ${key} primary key, outcome varchar(9) not null, note ${note}) ${options};
     create table entente_ticket (id integer primary key, ticket bigint not null) ${options}`,
  )
  const now = await prepared(engine, 'select 1')
  await Promise.all([now.source.recovery.install(), now.source.recovery.install()])
  const expected = await before.sql(catalog)
  expect(expected.length).toBeGreaterThanOrEqual(5)
  expect(await now.sql(catalog)).toEqual(expected)
  expect(await now.sql('select id from entente_ticket')).toHaveLength(1)
})
