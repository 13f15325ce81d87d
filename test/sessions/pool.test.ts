import { setImmediate as tick } from 'node:timers/promises'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Pool } from '../../src/source/pool.ts'

function poolOf(size, create = async () => ({})) {
  const live = new Set()
  const pool = new Pool({
    size,
    async create() {
      const resource = await create()
      live.add(resource)
      return resource
    },
    usable: (resource) => !resource.broken,
    destroy: async (resource) => void live.delete(resource),
    refusal: (cause) => new Error(cause),
  })
  return { pool, live }
}

test('owners that hold a connection elsewhere go first, and the others leave them room', async () => {
  const { pool } = poolOf(4)
  const served = []
  const claim = async (owner, engaged) => {
    const resource = await pool.acquire({ owner, engaged })
    served.push(owner)
    return resource
  }
  const held = [...'abcd'].map((owner) => claim(owner, false))
  const engaged = [claim('e', true), claim('f', true)]
  await tick()
  expect(served).toEqual([...'abce'])
  expect(pool.waits().map(({ waiter }) => waiter.id)).toEqual(['d', 'f'])
  pool.release(await held[0])
  await engaged[1]
  expect(served.at(-1)).toBe('f')
})

test('a wait behind a read is not shown, since it ends by itself', async () => {
  const { pool } = poolOf(1)
  const read = await pool.acquire()
  const branch = pool.acquire({ owner: 'a' })
  expect(pool.waits()).toEqual([])
  pool.release(read)
  expect(await branch).toBe(read)
})

test('when nothing can connect, one failure answers the whole queue', async () => {
  let tries = 0
  const { pool } = poolOf(2, () => Promise.reject(new Error(`refused ${++tries}`)))
  const claims = await Promise.allSettled(Array.from({ length: 50 }, () => pool.acquire()))
  expect(claims.every(({ status }) => status === 'rejected')).toBe(true)
  expect(tries).toBe(2)
})

test('no mix of claims, aborts and broken connections shares a resource, loses a place or passes the limit', async () => {
  const claim = fc.record({
    owner: fc.constantFrom(undefined, 'a', 'b'),
    engaged: fc.constantFrom(undefined, true, false),
    fate: fc.constantFrom('kept', 'broken', 'aborted'),
    ticks: fc.nat(3),
  })
  const property = fc.asyncProperty(
    fc.integer({ min: 1, max: 4 }),
    fc.array(claim, { maxLength: 30 }),
    async (size, claims) => {
      const { pool, live } = poolOf(size, () => tick({}))
      const held = new Set()
      const use = async ({ owner, engaged, fate, ticks }) => {
        const controller = new AbortController()
        const leased = Promise.resolve(pool.acquire({ owner, engaged, signal: controller.signal }))
        if (fate === 'aborted') controller.abort()
        const resource = await leased.catch(() => undefined)
        if (!resource) return
        expect(held.has(resource)).toBe(false)
        held.add(resource)
        expect(live.size).toBeLessThanOrEqual(size + 1)
        for (let left = ticks; left > 0; left--) await tick()
        held.delete(resource)
        pool.release(Object.assign(resource, { broken: fate === 'broken' }))
      }
      await Promise.all(claims.map(use))
      await Promise.all(Array.from({ length: size }, () => pool.acquire({ owner: 'last' })))
      await pool.close()
      expect(live.size).toBe(0)
    },
  )
  await fc.assert(property, { seed: 11, numRuns: 200 })
})
