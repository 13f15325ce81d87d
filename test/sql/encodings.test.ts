/** Where a database does not keep text as UTF-8, its bytes do not sort as code points do. */
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import pg from 'pg'
import { expect, test } from 'vitest'
import { postgres } from '../../adapters/postgres/index.ts'
import { sqlite } from '../../adapters/sqlite/index.ts'
import { always } from '../../src/values/filter.ts'
import { atEnd, createDatabase, has, scratchFolder } from '../support/databases.ts'
import { compare, rising, within } from './support.ts'

async function wordsOf(adapter, url) {
  const source = adapter.open({ name: 'words', url, folder: '.', readOnly: true })
  atEnd(() => source.close())
  const table = { info: await source.describe({ table: 'words' }) }
  const word = { table, name: 'word', type: 'string' }
  const compile = (select) => source.compile({ from: table, where: always, output: [word], ...select })
  return { source, word, compile, read: async (select) => (await source.read(compile(select), [])).flat() }
}

test.runIf(has('postgres'))('PostgreSQL in WIN1252 sorts by code point, and finds nothing for an emoji', async () => {
  const { sql, name, url } = await createDatabase('postgres')
  await sql(`create database ${name}_w template template0 encoding 'WIN1252' locale_provider libc locale 'C'`)
  atEnd(() => sql(`drop database ${name}_w with (force)`))
  const client = new pg.Client(`${url}_w`)
  await client.connect()
  await client.query(
    "create table words (word text primary key); insert into words values ('z'), (U&'\\20AC'), (U&'\\00E9')",
  )
  await client.end()
  const { word, read } = await wordsOf(postgres, `${url}_w`)
  expect(await read({ order: [rising(word)] })).toEqual(['z', 'é', '€'])
  expect(await read({ where: within(word, ['😀', '€']) })).toEqual(['€'])
  expect(await read({ where: compare(word, 'eq', 'z') })).toEqual(['z'])
})

test('SQLite in UTF-16 compares for equality, and leaves sorting to Entente', async () => {
  const path = join(scratchFolder(), 'words.db')
  new Sqlite(path)
    .exec("pragma encoding = 'UTF-16le'; create table words (word text); insert into words values ('z'), ('Ā')")
    .close()
  const { source, word, compile, read } = await wordsOf(sqlite, `sqlite:${path}`)
  expect(await read({ where: within(word, ['Ā', 'y']) })).toEqual(['Ā'])
  expect(source.grade(compare(word, 'gt', 'z'))).toBe('unsupported')
  expect(compile({ order: [rising(word)] })).toBeUndefined()
})
