import { spawnSync } from 'node:child_process'
import { mkdirSync, readdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { createDatabase, scratchFolder } from './databases.ts'
import { removeAbandoned, temporaryFolder } from './folders.ts'
import { canStart, startServer } from './servers.ts'

describe('a private server keeps what was committed through kill -9', () => {
  for (const engine of ['postgres', 'mysql']) {
    test.runIf(canStart(engine))(engine, async () => {
      const server = await startServer(engine)
      const { sql, session } = await createDatabase(engine, server.url)
      await sql('create table kept (n int); insert into kept values (7)')
      // What a killed server leaves must go with its folder.
      if (engine === 'postgres') expect(await sql("select pg_ls_dir('pg_dynshmem')")).not.toEqual([])
      await server.kill()
      await expect(session()).rejects.toThrow()
      await server.start()
      expect(await (await session()).sql('select n from kept')).toEqual([{ n: 7 }])
    })
  }

  test.runIf(canStart('mongo'))('mongo', async () => {
    const server = await startServer('mongo')
    const { db } = await createDatabase('mongo', server.url)
    await db.collection('kept').insertOne({ _id: 7 }, { writeConcern: { w: 'majority' } })
    await server.kill()
    await server.start()
    expect(await db.collection('kept').find().toArray()).toEqual([{ _id: 7 }])
  })
})

test('the folders of a run that has died are removed, and no others', () => {
  const parent = scratchFolder()
  const { pid } = spawnSync('true')
  for (const name of [`entente-test-${pid}-scratch-a`, `entente-${pid}`]) mkdirSync(join(parent, name))
  const live = basename(temporaryFolder('scratch', parent))
  removeAbandoned(parent)
  expect(readdirSync(parent).sort()).toEqual([`entente-${pid}`, live])
})
