/** What `check` says of a table is what a request then meets. */
import { expect, test } from 'vitest'
import { available, createDatabaseWithUser } from '../schemas/support.ts'
import { createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { reportOn } from './support.ts'

const entityAt = (source) => ({ key: ['id'], fields: { id: 'int', n: 'int' }, from: { source, table: 'item' } })
const table = 'create table item (id int primary key, n int); insert into item values (1, 0)'

test.runIf(has('postgresNoPrepare'))('check names the tables that cannot be undone or locked', async () => {
  const [a, b] = [await createDatabaseWithUser('postgresNoPrepare'), await createDatabase('sqlite')]
  await a.sql(`${table}; grant all on item to USER; grant create on schema public to USER;
    alter table item enable row level security;
    create policy reads on item for select using (true); create policy writes on item for update using (id < 5)`)
  await b.sql(`${table}; create trigger hook after update on item begin select 1; end`)
  const config = { sources: { a: { url: a.url }, b: { url: b.url } }, entities: { a: entityAt('a'), b: entityAt('b') } }

  const [ofA, ofB] = (await reportOn(config)).sources.map(({ advice }) => advice.join('\n'))
  expect(ofA).toMatch(/item cannot be undone \(.*row-level security.*NOT_UNDOABLE/)
  expect(ofA).toMatch(/locking the rows of item.*compare and set/)
  expect(ofB).toMatch(/item cannot be undone \(.*trigger/)
  expect(ofB).not.toMatch(/locking/)
  const both =
    'mutation { update_a(where: {}, _inc: {n: 1}) { affected_rows } update_b(where: {}, _inc: {n: 1}) { affected_rows } }'
  await expect((await open(config)).data(both)).rejects.toMatchObject({ code: 'NOT_UNDOABLE' })

  const alone = await reportOn({ sources: { b: config.sources.b }, entities: { b: config.entities.b } })
  expect(alone.sources[0].advice.join()).not.toMatch(/undone/)
})

test.each(available('postgres', 'mysql', 'mysql8'))(
  'check names a mapped column that %s will not read',
  async (engine) => {
    const database = await createDatabaseWithUser(engine)
    await database.sql(`${table}; grant select (id), update (n) on item to USER`)
    const config = { sources: { a: { url: database.url } }, entities: { a: entityAt('a') } }
    const errors = async () => (await reportOn(config)).findings.filter(({ severity }) => severity === 'error')
    expect(await errors()).toMatchObject([
      { entity: 'a', message: expect.stringMatching(/reading \(n\) fails.*denied/) },
    ])
    await database.sql('grant select (n) on item to USER')
    expect(await errors()).toEqual([])
  },
)
