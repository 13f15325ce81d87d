import { randomBytes } from 'node:crypto'
import { onTestFinished } from 'vitest'
import { entry } from '../../src/runtime/collections.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'

export const familyOf = (engine) => engine.match(/^(?:postgres|mysql|sqlite)/)[0]

/** Those of the engines that can be had, together with the one that `gateWith` needs. */
export const available = (...engines) => engines.filter((engine) => has(engine, 'postgresNoPrepare'))

/**
 * A source that cannot prepare, and whose commit fails on demand: `refuse` breaks a deferred constraint. Written last, it
 * commits last, so the other source must be undone. With `trigger`, nothing else may commit after it.
 */
export const gateWith = ({ trigger = false } = {}) => entry(gates, trigger, () => createGate(trigger))

const gates = new Map()

async function createGate(trigger) {
  const { sql, url } = await createDatabase('postgresNoPrepare')
  await sql(`create table gate (id int primary key, n int unique deferrable initially deferred, passes int default 0);
    insert into gate values (1, 1), (2, 2)`)
  if (trigger) {
    await sql(`create function nothing() returns trigger language plpgsql as 'begin return null; end';
      create trigger nothing after update on gate for each row execute function nothing()`)
  }
  return {
    source: { url },
    entity: { key: ['id'], fields: { id: 'int', n: 'int', passes: 'int' }, from: { source: 'gate', table: 'gate' } },
    pass: 'update_gate_by_pk(pk_columns: {id: 1}, _inc: {passes: 1}) { id }',
    refuse: 'update_gate_by_pk(pk_columns: {id: 1}, _set: {n: 2}) { id }',
  }
}

/** A database, and a user without any rights yet. The user's name stands for `USER` in `sql`. */
export async function createDatabaseWithUser(engine) {
  const user = `user_${randomBytes(5).toString('hex')}`
  const admin = await createDatabase(engine)
  // As MariaDB ships, an anonymous account hides a user from `localhost` who has no account for that very host.
  const accounts = familyOf(engine) === 'mysql' ? `${user}, ${user}@localhost` : user
  await admin.sql(`create user ${accounts}`)
  // After the databases that it has rights in.
  atEnd(() => admin.sql(`drop user ${accounts}`))
  const database = await createDatabase(engine)
  const address = Object.assign(new URL(database.url), { username: user })
  if (familyOf(engine) === 'mysql') {
    // As MariaDB ships, everybody has all rights in the databases whose names start with `test`.
    await database.sql(`create database ${user}; use ${user}`)
    atEnd(() => admin.sql(`drop database ${user}`))
    address.pathname = `/${user}`
  }
  return {
    ...database,
    user,
    url: address.href,
    sql: (text, params?) =>
      database.sql(text.replaceAll(' to USER', ` to ${accounts}`).replaceAll('USER', user), params),
  }
}

/** Every value of every table but Entente's own, as exactly as the engine can show it. */
export async function dump({ engine, sql }) {
  const tables = await dumpers[familyOf(engine)](sql)
  return Object.fromEntries(tables.map(([name, rows]) => [name, rows.map(({ line }) => line).sort()]))
}

const dumpers = {
  async postgres(sql) {
    const rows = await sql(`select relname as name,
        xpath('//line/text()', query_to_xml(format('select t::text as line from only %s t', oid::regclass), true, false, ''))::text[] as lines
      from pg_class where relkind = 'r' and relnamespace = 'public'::regnamespace and relname !~ '^entente_'`)
    return rows.map(({ name, lines }) => [name, lines.map((line) => ({ line }))])
  },

  async mysql(sql) {
    const own = `table_schema = database() and table_name not like 'entente%'`
    const [tables, columns] = await sql(`select table_name as name, table_type as kind from information_schema.tables
        where ${own} and table_type <> 'VIEW';
      select table_name as owner, column_name as name, data_type as type from information_schema.columns
        where ${own} order by ordinal_position`)
    const exact = { float: (name) => `${name} * 1e0`, enum: (name) => `${name} + 0` }
    const selects = tables.map(({ name, kind }) => {
      const cells = columns
        .filter(({ owner }) => owner === name)
        .map(({ name, type }) => `ifnull(hex(concat(${exact[type]?.(name) ?? name})), 'null')`)
      return `select concat_ws(' ', ${cells}) as line from ${name} ${kind === 'SYSTEM VERSIONED' ? 'for system_time all' : ''}`
    })
    const results = await sql(`select 1; ${selects.join(';')}`)
    return tables.map(({ name }, at) => [name, results[at + 1].map(({ line }) => ({ line: String(line) }))])
  },

  async sqlite(sql) {
    const tables = []
    for (const { name } of await sql(
      `select name from sqlite_schema where type = 'table' and name not glob 'entente_*'`,
    )) {
      const columns = await sql(`select name from pragma_table_xinfo('${name}')`)
      const cells = columns.map(({ name }) => `iif(typeof(${name}) = 'text', 't' || hex(${name}), quote(${name}))`)
      tables.push([name, await sql(`select ${cells.join(" || ' ' || ")} as line from ${name}`)])
    }
    return tables
  },
}

/**
 * Serves a database as the source `main`, beside a gate. `entities` are by table, each as its fields or in full. The key
 * is `id` unless an entity says otherwise.
 */
export async function serve(database, entities, { commit = 'compensate', gate = {}, ...options } = {}) {
  const last = await gateWith(gate)
  const entityOf = ([table, given]) => {
    const { columns, ...entity } = given.fields ? given : { fields: given }
    return [table, { key: ['id'], from: { source: 'main', table, ...(columns && { columns }) }, ...entity }]
  }
  const config = {
    sources: { main: { url: database.url, commit }, gate: last.source },
    entities: { ...Object.fromEntries(Object.entries(entities).map(entityOf)), gate: last.entity },
  }
  const federation = await open(config, options)
  onTestFinished(() => federation.close())
  return {
    federation,
    config,
    query: federation.data,
    mutate: (fields) => federation.data(`mutation { ${fields} }`),
    /** Writes the gate too, and commits. */
    mutateBoth: (fields) => federation.data(`mutation { ${fields} ${last.pass} }`),
    /** Fails at the last commit. Answers the error, whether `main` was undone, and its rows before and after. */
    async failLast(fields) {
      const { counters } = federation.internals.engine.coordinator
      const [before, undos] = [await dump(database), counters.undos]
      const { errors } = await federation.graphql(`mutation { ${fields} ${last.refuse} }`)
      const [{ message, extensions }] = errors
      return { code: extensions.code, message, undone: counters.undos > undos, before, after: await dump(database) }
    },
  }
}

export async function databaseWith(engine, definitions) {
  const database = await createDatabase(engine)
  await database.sql(definitions)
  return database
}
