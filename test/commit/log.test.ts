import { readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import Sqlite from 'better-sqlite3'
import { describe, expect, it } from 'vitest'
import { findOwner, ownLog } from '../../src/commit/log/open.ts'
import { atEnd, createDatabase, has, scratchFolder } from '../support/databases.ts'

const catalogIn = (folder, file = '.entente/log.db') => ({ folder, transactions: { log: `sqlite:./${file}` } })

function place() {
  const folder = scratchFolder()
  return { folder, catalog: catalogIn(folder), path: join(folder, '.entente/log.db') }
}

async function own(catalog) {
  const log = await ownLog(catalog)
  atEnd(() => log.close())
  return log
}

const decision = (attempt, position = 0, outcome = 'commit') => ({
  kind: 'add',
  attempt,
  position,
  entry: { kind: 'decision', outcome },
})

const note = { address: 'http://127.0.0.1:4000', secret: 'shared secret' }

/** A closed log with one decision in it. */
async function written(where = place()) {
  const log = await own(where.catalog)
  await log.write([decision('a')])
  await log.close()
  return { ...where, identity: log.identity }
}

const places = {
  sqlite: place,
  postgres: async () => ({ catalog: { folder: '.', transactions: { log: (await createDatabase('postgres')).url } } }),
}

describe.each(Object.keys(places).filter((engine) => has(engine)))('a decision log in %s', (engine) => {
  const fresh = places[engine]

  it('hands what is unfinished to its next owner, in order, under a later epoch', async () => {
    const { catalog, identity } = await written(await fresh())
    const second = await own(catalog)
    await second.write([decision('b', 10), decision('b', 2, 'rollback'), { kind: 'end', attempt: 'a' }])
    await second.close()
    const third = await own(catalog)
    expect(await third.unfinished()).toMatchObject([{ attempt: 'b', entries: [{ position: 2 }, { position: 10 }] }])
    expect(third.identity.log).toBe(identity.log)
    expect(third.identity.epoch).toBeGreaterThan(second.identity.epoch)
    expect([third.knows(identity), third.knows({ ...identity, epoch: 1 })]).toEqual([true, false])
  })

  it('shares one forced write among those that arrive during another', async () => {
    const log = await own((await fresh()).catalog)
    const writes = []
    for (let index = 0; index < 100; index++) {
      writes.push(log.write([decision(`t${index}`)]))
      await Promise.resolve()
      if (index === 0) await setImmediate()
    }
    await Promise.all(writes)
    expect([log.syncs, (await log.unfinished()).length]).toEqual([2, 100])
  })

  it('applies the changes of one write in their order, and keeps any text', async () => {
    const log = await own((await fresh()).catalog)
    const odd = "'\\ \u0000 \ud800 é 𝄞 $1"
    await log.write([decision('a'), { kind: 'end', attempt: 'a' }, decision('a', 1), decision('a', 1, odd)])
    expect(await log.unfinished()).toMatchObject([{ entries: [{ position: 1, entry: { outcome: odd } }] }])
  })

  it('keeps a receipt for its time and no longer', async () => {
    const log = await own((await fresh()).catalog)
    const receipt = (key) => ({ key, fingerprint: 'f', answer: '{"data":"é"}' })
    const keep = (key, forMs) => ({ kind: 'keep', receipt: receipt(key), forMs })
    await log.write([keep('old', -1), keep('new', 60_000), { kind: 'expire' }, keep('late', -1)])
    const found = await Promise.all(['old', 'new', 'late'].map((key) => log.receipt(key)))
    expect(found).toEqual([undefined, receipt('new'), undefined])
  })

  it('has one owner, whom others can find, and takes no write once it is closed', async () => {
    const { catalog } = await fresh()
    expect(await findOwner(catalog)).toBeUndefined()
    const log = await own(catalog)
    expect(await findOwner(catalog)).toEqual({ pid: process.pid, note: undefined })
    await log.announce(note)
    expect(await findOwner(catalog)).toEqual({ pid: process.pid, note })
    const refusal = await ownLog(catalog).catch((error) => error)
    expect(refusal).toMatchObject({ code: 'LOG_UNAVAILABLE', message: expect.stringContaining(note.address) })
    expect(refusal.message).not.toContain(note.secret)
    await log.close()
    expect(await findOwner(catalog)).toBeUndefined()
    await own(catalog)
    expect((await findOwner(catalog)).note).toBeUndefined()
    await expect(log.write([decision('a')])).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' })
  })
})

describe('a decision log in a file', () => {
  it('can be read by its user alone', async () => {
    const { catalog, path } = place()
    await (await own(catalog)).write([decision('a')])
    for (const suffix of ['', '-wal', '-shm', '-lock']) expect(statSync(path + suffix).mode & 0o077).toBe(0)
  })

  it('has one owner under any of its names', async () => {
    const { catalog, folder, path } = place()
    await (await own(catalog)).announce(note)
    symlinkSync(path, join(folder, 'alias.db'))
    expect(await findOwner(catalogIn(folder, 'alias.db'))).toEqual({ pid: process.pid, note })
    await expect(ownLog(catalogIn(folder, 'alias.db'))).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' })
  })

  it('refuses to write once its file is gone', async () => {
    const { catalog, path } = place()
    const log = await own(catalog)
    await log.write([decision('a')])
    rmSync(path)
    await expect(log.write([decision('b')])).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' })
  })

  const sql = (text) => (path) => new Sqlite(path).exec(text).close()
  const bytes = (change) => (path) => writeFileSync(path, change(readFileSync(path)))
  const flipped = (file) => Buffer.from(file.toString('latin1').replace('"commit"', '"commix"'), 'latin1')

  it.each([
    ['of a later format', sql('pragma user_version = 2'), 'has format 2'],
    ['that is some other database', sql('pragma application_id = 0'), 'not a decision log'],
    ['that is no database', bytes((file) => file.fill(7)), 'is damaged'],
    ['that was cut short', bytes((file) => file.subarray(0, 8192)), 'is damaged'],
  ])('refuses a file %s, and leaves it as it is', async (_, spoil, message) => {
    const { catalog, path } = await written()
    spoil(path)
    const before = readFileSync(path)
    await expect(ownLog(catalog)).rejects.toThrow(message)
    expect(readFileSync(path).equals(before)).toBe(true)
  })

  it('notices one changed byte in a decision', async () => {
    const { catalog, path } = await written()
    bytes(flipped)(path)
    await expect((await own(catalog)).unfinished()).rejects.toThrow('fails its checksum')
  })
})
