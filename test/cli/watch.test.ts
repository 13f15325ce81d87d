import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test, vi } from 'vitest'
import { start } from '../support/command.ts'
import { createDatabase, scratchFolder } from '../support/databases.ts'
import { createTable } from '../support/tables.ts'

test('--watch follows imports of every kind, new ones and .env', async () => {
  const databases = [await createDatabase('sqlite'), await createDatabase('sqlite')]
  for (const [id, database] of databases.entries()) await createTable(database, 't', { id: 'int primary key' }, [[id]])
  const folder = scratchFolder()
  const save = (name, text) => writeFileSync(join(folder, name), text)
  mkdirSync(join(folder, 'parts'))
  save('.env', `WATCHED_URL=${databases[0].url}`)
  save('parts/ts.ts', 'export const ts = 1')
  save('parts/outer.mjs', "export { esm } from './esm.mjs'")
  save('parts/esm.mjs', 'export const esm = 1')
  save('parts/cjs.cjs', 'exports.cjs = 1')
  save('parts/data.json', '{ "json": 1 }')
  save(
    'federation.config.ts',
    `import { ts } from './parts/ts'
     import { esm } from './parts/outer.mjs'
     import { cjs } from './parts/cjs.cjs'
     import data from './parts/data.json'
     const columns = { id: 'id', seen: { constant: [ts, esm, cjs, data.json].join('') } }
     const t = { key: ['id'], fields: { id: 'int', seen: 'string' }, from: { source: 'a', table: 't', columns } }
     export default { sources: { a: { url: '\${WATCHED_URL}' } }, entities: { t } }`,
  )
  const server = await start(folder, ['serve', '--watch'])
  const shows = (id, seen) =>
    vi.waitFor(async () => expect(await server.post('{ t { id seen } }')).toEqual({ data: { t: [{ id, seen }] } }), {
      timeout: 10_000,
      interval: 100,
    })

  save('parts/esm.mjs', 'export const esm = 2')
  await shows(0, '1211')
  save('parts/cjs.cjs', 'exports.cjs = 2')
  await shows(0, '1221')
  save('parts/data.json', '{ "json": 2 }')
  await shows(0, '1222')
  save('parts/ts.ts', "export { ts } from './later.js'")
  await vi.waitFor(() => expect(server.output.stderr).toContain('kept the last good'), 10_000)
  await shows(0, '1222')
  save('parts/later.ts', 'export const ts = 2')
  await shows(0, '2222')
  save('.env', `WATCHED_URL=${databases[1].url}`)
  await shows(1, '2222')
  expect((await server.stop()).code).toBe(0)
})
