import { setTimeout as sleep } from 'node:timers/promises'
import { beforeAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { byId } from '../writes/support.ts'
import { createSites, names, soon } from './support.ts'

const { COPIES_ROUNDS = 1, COPIES_OUTAGE_MS = 500, COPIES_FAULT = 'cut', COPIES_SCHEDULER = 'locking' } = process.env
const policies = (process.env.COPIES_POLICIES ?? 'majority,primary').split(',')
const writers = [1, 2, 3]
const bank = 0
const excusable = ['SOURCE_UNAVAILABLE', 'CONFLICT', 'TIMEOUT']

/**
 * Each writer counts up in a row of its own, takes as much from the row that all share, and replaces a token row whose
 * key is its count. So one read shows whether it is stale, whether it saw half a write, and whether it missed a delete.
 */
function startLoad(federation) {
  const acknowledged = new Map(writers.map((id) => [id, 0]))
  const unsure = new Map(writers.map((id) => [id, 0]))
  const counts = { writes: 0, reads: 0, refused: 0 }
  const faults = []
  let running = true

  const write = async (id) => {
    const counting = federation.transaction(async (tx) => {
      const { n } = await tx.get('t', { id }, { lock: 'update' })
      if (n < acknowledged.get(id) || n > acknowledged.get(id) + unsure.get(id)) faults.push(`writer ${id} read ${n}`)
      await tx.update('t', { where: byId(id), _set: { n: n + 1 } })
      await tx.delete('t', { where: byId(tokenOf(id, n)) })
      await tx.insert('t', [{ id: tokenOf(id, n + 1), n: 0 }])
      await tx.update('t', { where: byId(bank), _inc: { n: -1 } })
      return n + 1
    })
    await counting.then(
      (n) => {
        acknowledged.set(id, n)
        unsure.set(id, 0)
        counts.writes++
      },
      (error) => (error.code === 'OUTCOME_UNKNOWN' ? unsure.set(id, unsure.get(id) + 1) : Promise.reject(error)),
    )
  }

  const read = async (find) => {
    const least = new Map(acknowledged)
    const rows = new Map((await find()).map(({ id, n }) => [id, n]))
    const isFresh = writers.every((id) => rows.get(id) >= least.get(id) && rows.has(tokenOf(id, rows.get(id))))
    const isWhole = rows.size === 1 + 2 * writers.length && [...rows.values()].reduce((a, b) => a + b) === 0
    if (!isFresh || !isWhole) faults.push(`read ${JSON.stringify([...rows])} after ${JSON.stringify([...least])}`)
    counts.reads++
  }

  const repeat = async (step, pauseMs) => {
    while (running) {
      await step().catch((error) => (excusable.includes(error.code) ? counts.refused++ : faults.push(error)))
      await sleep(pauseMs)
    }
  }
  const loops = [
    ...writers.map((id) => repeat(() => write(id), 5)),
    repeat(() => read(() => federation.find('t')), 5),
    repeat(() => read(() => federation.transaction((tx) => tx.find('t'))), 50),
  ]
  const stop = () => {
    running = false
    return Promise.all(loops)
  }
  return { counts, faults, acknowledged, stop }
}

const tokenOf = (id, count) => id * 1_000_000 + count

describe.runIf(has('postgres', 'mysql', 'mongo'))('three copies on three engines, under load', () => {
  let sites
  beforeAll(async () => {
    sites = await createSites()
  })

  test.each(policies)(
    '%s: each is cut off in turn, and no write is lost, no read is stale, and all end equal',
    async (write) => {
      const rows = [bank, ...writers, ...writers.map((id) => tokenOf(id, 0))].map((id) => [id, 0, null])
      const transactions = { scheduler: COPIES_SCHEDULER }
      const { federation, status, settled, stored, allHold } = await sites.stage({ write }, { rows, transactions })
      const { counts, faults, acknowledged, stop } = startLoad(federation)
      const goesOn = (kind) => {
        const wanted = counts[kind] + 3
        return soon(() => expect(counts[kind], kind).toBeGreaterThan(wanted), 20_000)
      }
      const returnsMs = []
      try {
        for (const name of Array.from({ length: Number(COPIES_ROUNDS) }, () => names).flat()) {
          await goesOn('writes')
          sites.proxies[name][COPIES_FAULT]()
          await sleep(Number(COPIES_OUTAGE_MS))
          const isNeeded = write === 'all' || (write === 'primary' && name === 'a')
          if (!isNeeded) await goesOn('writes')
          if (write !== 'primary' || name !== 'a') await goesOn('reads')

          sites.proxies[name].heal()
          const healedMs = Date.now()
          // Under `primary` there is always a write that is just on its way to the others.
          await soon(async () => {
            const { state, up, lagMs } = await status(name)
            expect(up && (state === 'current' || (write === 'primary' && lagMs < Date.now() - healedMs))).toBe(true)
          })
          returnsMs.push(Date.now() - healedMs)
        }
      } finally {
        sites.heal()
        await stop()
      }
      await settled()
      const final = await stored('a')
      await allHold(final)
      expect(faults).toEqual([])
      for (const [id, n] of acknowledged) {
        expect(Number(final.find((row) => row.startsWith(`${id}|`)).split('|')[1])).toBeGreaterThanOrEqual(n)
      }
      const { restarts } = federation.internals.engine.transactions
      if (process.env.COPIES_ROUNDS) console.log(write, { ...counts, restarts }, `back after ${returnsMs} ms`)
      await federation.close()
    },
    120_000 * Number(COPIES_ROUNDS),
  )
})
