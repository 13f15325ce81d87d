import { describe, expect, it } from 'vitest'
import { startProxy } from '../support/proxy.ts'
import {
  allowedAfter,
  audit,
  configOf,
  createBanks,
  eventually,
  leftovers,
  newAccount,
  openWatched,
  routeOf,
} from './support/banks.ts'
import { exhaustive, mixes } from './support/mixes.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

/** The sample strikes the last messages of each source, where the commit is. */
const sampledMessages = 6

/** Counts a source's messages in both directions, and drops the connections that carry the numbered ones. */
function cutAt(proxy, ...numbers) {
  const traffic = { messages: 0 }
  proxy.intercept = () => (numbers.includes(++traffic.messages) ? 'cut' : undefined)
  return traffic
}

describe.each(mixes.filter(({ kinds }) => kinds.some((kind) => kind !== 'sqlite')))('$title', ({ kinds, keyed }) => {
  it('is whole or absent when a connection is cut at any message', { timeout: 1_800_000 }, async ({ annotate }) => {
    const banks = await createBanks(kinds)
    const proxies = []
    for (const bank of banks.filter(({ kind }) => kind !== 'sqlite')) {
      proxies.push(await startProxy(bank.url))
      bank.source.url = proxies.at(-1).url
    }
    const federation = await openWatched(configOf(banks))
    const send = async (id) =>
      outcomeOf(await transfer(federation, routeOf(banks), id, keyed ? { idempotencyKey: `transfer ${id}` } : {}))

    /** Leaves the connections warm and the background quiet, so that the next transfer's messages are its own. */
    async function warmUp() {
      await eventually(async () => send(await newAccount(banks))).toBe('committed')
      await federation.coordinator.recover()
    }

    async function messagesAt(proxy) {
      await warmUp()
      const traffic = cutAt(proxy)
      expect(await send(await newAccount(banks))).toBe('committed')
      return traffic.messages
    }

    async function strike(proxy, numbers) {
      const id = await newAccount(banks)
      cutAt(proxy, ...numbers)
      const outcome = await send(id)
      await eventually(async () => (await federation.coordinator.recover()).transactions).toEqual([])
      proxy.intercept = undefined
      expect(await audit(banks, id), `${outcome} after a cut at ${numbers}`).toMatch(allowedAfter(outcome))
      if (!keyed) return outcome
      await eventually(() => send(id)).toBe('committed')
      expect(await audit(banks, id)).toBe('whole')
      return outcome
    }

    const outcomes = []
    for (const proxy of proxies) {
      const messages = await messagesAt(proxy)
      for (let number = exhaustive ? 1 : messages - sampledMessages + 1; number <= messages; number++) {
        // A second cut strikes the recovery from the first.
        const laterCuts = exhaustive && number > messages - 2 ? 12 : 0
        for (let later = 0; later <= laterCuts; later++) {
          await warmUp()
          outcomes.push(await strike(proxy, [number, number + later]))
        }
      }
    }
    expect(outcomes.some((outcome) => outcome !== 'committed')).toBe(true)
    expect(outcomes.filter((outcome) => !/committed|SOURCE_UNAVAILABLE|OUTCOME_UNKNOWN/.test(outcome))).toEqual([])
    await eventually(() => leftovers(banks)).toEqual([])
    await annotate(`${outcomes.length} cuts`)
  })
})
