/**
 * Two databases get the same schema changes and local writes. One gets its mutations through Entente, the other as
 * plain SQL. After every step their dumps must be equal.
 */
import { expect } from 'vitest'
import { randomFrom } from '../../differential/support/random.ts'
import { createDatabase } from '../../support/databases.ts'
import { open } from '../../support/federation.ts'
import { createDatabaseWithUser, dump, familyOf } from '../support.ts'
import { fields, mapped, Owner } from './changes.ts'
import { randomWrite } from './writes.ts'

/** Policies do not bind a superuser, so on PostgreSQL both sides write as a user without that right. */
async function createSide(engine) {
  if (familyOf(engine) !== 'postgres') return { ...(await createDatabase(engine)), begin: ['begin'] }
  const database = await createDatabaseWithUser(engine)
  await database.sql('grant create on schema public to USER; alter default privileges grant all on tables to USER')
  return { ...database, begin: ['begin', 'set local role USER'] }
}

const attempt = ({ sql }, text) =>
  sql(text).then(
    () => undefined,
    (error) => error.message,
  )

/** Runs the writes in one transaction, and commits if asked to. Answers why they fail, if they do. */
async function runDirectly(mirror, writes, commits) {
  const { sql, begin, engine } = mirror
  try {
    for (const text of begin) await sql(text)
    for (const write of writes) {
      // Plain SQL would round the value. Where no row matches, a write may be refused for it or do nothing.
      if (await hasMisfit(mirror, write)) {
        if (commits && write.matched && (await sql(write.matched)).length === 0) continue
        throw new Error('a value does not fit its column')
      }
      const { ids, update } = (!commits && write.inWorstOrder) || {}
      for (const text of ids ? (await sql(ids)).map(({ id }) => update(id)) : write.sql) await sql(text)
    }
    if (!commits && familyOf(engine) === 'postgres') await sql('set constraints all immediate')
    await sql(commits ? 'commit' : 'rollback')
    return undefined
  } catch (error) {
    await attempt(mirror, 'rollback')
    return error.message
  }
}

async function hasMisfit({ sql, engine }, { table, rows }) {
  if (rows.length === 0 || engine === 'sqlite') return false
  const schema = familyOf(engine) === 'mysql' ? 'database()' : 'current_schema()'
  const [{ size: scale }, { size: length }] =
    await sql(`select coalesce(numeric_scale, character_maximum_length) as size
    from information_schema.columns
    where table_schema = ${schema} and table_name = '${table}' and column_name in ('amount', 'label') order by column_name`)
  return rows.some(
    ({ amount = '', label = '' }) => (amount.split('.')[1] ?? '').length > scale || label.length > length,
  )
}

/** Whether a rollback is sure to leave the mirror as it was. */
async function canRollBack({ sql, engine }) {
  if (familyOf(engine) !== 'mysql') return true
  return (
    (await sql(`select 1 from information_schema.tables where table_schema = database() and engine = 'MyISAM'`))
      .length === 0
  )
}

/** After these, nothing may have changed. */
const refusals = ['CONSTRAINT_VIOLATION', 'BAD_INPUT', 'NOT_UNDOABLE']
/** A policy refuses with an error of its own. A child table may repeat a key, and a policy may hide a written row. */
const irregularRefusals = [...refusals, 'SOURCE_ERROR', 'BAD_SOURCE_VALUE', 'NO_FRAGMENT']

/** Throws at the first difference, with the steps that led to it. Answers how many steps of each kind there were. */
export async function compareRandomSchema(engine, gate, seed, steps) {
  const random = randomFrom(seed)
  const owner = new Owner(random, familyOf(engine))
  const [subject, mirror] = [await createSide(engine), await createSide(engine)]
  const history = []
  const counts = { alterations: 0, localWrites: 0, commits: 0, refusals: 0, undos: 0 }

  async function locally(statements) {
    for (const text of statements) {
      const failure = await attempt(subject, text)
      await attempt(mirror, text)
      if (!failure) history.push(text)
    }
  }

  await locally(owner.creation())
  const entity = (table) => [table, { key: ['id'], fields, from: { source: 'main', table } }]
  const federation = await open({
    sources: { main: { url: subject.url, commit: random.chance(0.85) ? 'compensate' : 'auto' }, gate: gate.source },
    entities: { ...Object.fromEntries(mapped.map(entity)), gate: gate.entity },
  })

  async function mutate() {
    const writes = random.times(1, random.pick([1, 2, 4]), () => randomWrite(random))
    const last = random.pick([gate.refuse, gate.refuse, gate.pass, ''])
    const text = `mutation { ${writes.map(({ field }, at) => `w${at}: ${field} { affected_rows }`).join(' ')} ${last} }`
    const before = await dump(subject)
    const { errors: [error] = [] } = await federation.graphql(text)
    history.push(`${text} -- ${error ? `${error.extensions.code}: ${error.message}` : 'committed'}`)
    if (!error) {
      counts.commits++
      expect(last).not.toBe(gate.refuse)
      expect(await runDirectly(mirror, writes, true), 'plain SQL refuses what was committed').toBeUndefined()
      return expect(await dump(subject), 'the dump differs from that of plain SQL').toEqual(await dump(mirror))
    }
    counts.refusals++
    expect(await dump(subject), 'the dump differs from the one before').toEqual(before)
    const { code } = error.extensions
    const isIrregular = writes.some(({ table }) => owner.irregular.has(table))
    expect(isIrregular ? irregularRefusals : refusals).toContain(code)
    const isExplained = error.message.includes('gate') || isIrregular || !(await canRollBack(mirror))
    // SQLite tells of a deferred key only when it commits.
    if (isExplained || (engine === 'sqlite' && error.message.includes('FOREIGN KEY'))) return
    expect(await runDirectly(mirror, writes, false), 'plain SQL accepts what was refused').toBeDefined()
  }

  try {
    for (let step = 0; step < steps; step++) {
      const kind = random.weighted([2, () => 'alterations'], [2, () => 'localWrites'], [6, () => undefined])
      if (!kind) await mutate()
      else {
        counts[kind]++
        await locally(kind === 'alterations' ? owner.alteration() : owner.write())
      }
    }
    return { ...counts, undos: federation.internals.engine.coordinator.counters.undos }
  } catch (error) {
    error.message += `\n\nSeed ${seed} on ${engine}:\n${history.join('\n')}`
    throw error
  } finally {
    await federation.close()
  }
}
