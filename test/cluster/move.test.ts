import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { moveLog } from '../../src/commit/log/move.ts'
import { ownLog } from '../../src/commit/log/open.ts'
import { run } from '../support/command.ts'
import { createDatabase, has, scratchFolder } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { createBank, terms, transfer } from './support.ts'

const own = (log) => ownLog({ folder: '.', transactions: { log } })
const file = () => `sqlite:${join(scratchFolder(), 'log.db')}`
const receipt = (index) => ({ key: `key ${index}`, fingerprint: 'f', answer: `{"data":${index}}` })

/** With one unfinished transaction, and more receipts than one step moves. */
async function fill(url) {
  const log = await own(url)
  await log.write([
    { kind: 'add', attempt: 'a', position: 3, entry: { kind: 'decision', outcome: 'commit' } },
    ...Array.from({ length: 1200 }, (_, index) => ({ kind: 'keep', receipt: receipt(index), forMs: 600_000 })),
  ])
  const unfinished = await log.unfinished()
  await log.close()
  return { identity: log.identity, unfinished }
}

async function expectWhole(url, { identity, unfinished }) {
  const log = await own(url)
  expect(await log.unfinished()).toEqual(unfinished)
  expect([await log.receipt('key 0'), await log.receipt('key 999')]).toEqual([receipt(0), receipt(999)])
  expect([log.knows(identity), log.identity.epoch > identity.epoch]).toEqual([true, true])
  await log.close()
}

describe.runIf(has('postgres'))('moving the log', () => {
  it('carries everything there and back, and seals what it leaves', async () => {
    const [first, { url: second }] = [file(), await createDatabase('postgres')]
    const before = await fill(first)
    for (const [from, to] of [
      [first, second],
      [second, first],
      [first, second],
    ]) {
      expect(await moveLog(from, to, '.')).toMatchObject({ unfinished: 1, idempotencyKeys: 1200 })
      await expectWhole(to, before)
      await expect(own(from)).rejects.toMatchObject({
        code: 'BAD_CONFIG',
        message: expect.stringContaining('has moved'),
      })
      for (const again of [to, file()]) await expect(moveLog(from, again, '.')).rejects.toThrow('has moved')
    }
  })

  it('leaves neither log open if it is interrupted, and can be run again', async () => {
    const [from, proxy] = [file(), await startProxy((await createDatabase('postgres')).url)]
    const before = await fill(from)
    proxy.intercept = (chunk) => (chunk.includes('key 999') ? 'cut' : undefined)
    await expect(moveLog(from, proxy.url, '.')).rejects.toThrow('cannot be used')
    proxy.intercept = undefined
    for (const url of [from, proxy.url]) await expect(own(url)).rejects.toThrow('has moved')
    await expect(moveLog(proxy.url, from, '.')).rejects.toThrow('has moved')
    await moveLog(from, proxy.url, '.')
    await expectWhole(proxy.url, before)
  })

  it('refuses a log that is owned, and a place that holds another', async () => {
    const urls = [file(), (await createDatabase('postgres')).url]
    const filled = [await fill(urls[0]), await fill(urls[1])]
    for (const [index, url] of urls.entries()) {
      await expect(moveLog(url, urls[1 - index], '.')).rejects.toThrow('already holds a decision log')
      const log = await own(url)
      await expect(moveLog(url, file(), '.')).rejects.toThrow('is owned by')
      await log.close()
      await expectWhole(url, filled[index])
    }
  })

  it('by the command keeps an idempotency key taken', { timeout: 60_000 }, async () => {
    const { config, log } = await createBank({ north: 'postgres' })
    const old = { ...config, transactions: { log: file() } }
    const pay = async (given) => {
      const federation = await open(given)
      return federation.graphql(transfer, terms('a', 0, 1, 1), { idempotencyKey: 'k' }).finally(federation.close)
    }
    const answer = await pay(old)
    const folder = scratchFolder()
    writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(old))
    expect(await run(folder, ['log', 'move', log.url])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('keys: 1'),
    })
    expect([answer.data.paid.balance, await pay(config)]).toEqual([999, answer])
  })
})
