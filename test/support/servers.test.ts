import { spawnSync } from 'node:child_process'
import { mkdirSync, readdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { expect, test } from 'vitest'
import { createDatabase, scratchFolder } from './databases.ts'
import { removeAbandoned, temporaryFolder } from './folders.ts'
import { canStart, startServer } from './servers.ts'

test.runIf(canStart('postgres'))(
  'a private PostgreSQL keeps its shared memory in the folder that is removed',
  async () => {
    const { sql } = await createDatabase('postgres', (await startServer('postgres')).url)
    expect(await sql("select pg_ls_dir('pg_dynshmem')")).not.toEqual([])
  },
)

test('the folders of a run that has died are removed, and no others', () => {
  const parent = scratchFolder()
  const { pid } = spawnSync('true')
  for (const name of [`entente-test-${pid}-scratch-a`, `entente-${pid}`]) mkdirSync(join(parent, name))
  const live = basename(temporaryFolder('scratch', parent))
  removeAbandoned(parent)
  expect(readdirSync(parent).sort()).toEqual([`entente-${pid}`, live])
})
