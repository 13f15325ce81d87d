import { setTimeout as sleep } from 'node:timers/promises'
import { beforeAll, describe, expect, it } from 'vitest'
import { open } from '../support/federation.ts'
import { audit, configOf, createBanks, hasKinds, newAccount, openWatched, routeOf } from './support/banks.ts'
import { outcomeOf, refuse, transfer } from './support/transfer.ts'

describe('an idempotency key', () => {
  let banks = null
  let federation = null
  beforeAll(async () => {
    banks = await createBanks(['sqlite', 'sqlite'])
    federation = await openWatched(configOf(banks))
  })
  const send = (id, to = federation, idempotencyKey = `key ${id}`) =>
    transfer(to, routeOf(banks), id, { idempotencyKey })

  it('gives concurrent and later repeats the first answer', async () => {
    const id = await newAccount(banks)
    const { replays } = federation.coordinator.counters
    const answers = [...(await Promise.all([send(id), send(id), send(id)])), await send(id)]
    await federation.coordinator.recover()
    answers.push(await send(id))
    expect(outcomeOf(answers[0])).toBe('committed')
    expect(answers).toEqual(answers.map(() => answers[0]))
    expect(await audit(banks, id)).toBe('whole')
    expect(federation.coordinator.counters.replays).toBe(replays + 4)
  })

  it('is refused for another request, running or finished', async () => {
    const [first, second] = [await newAccount(banks), await newAccount(banks)]
    const answers = await Promise.all([send(first, federation, 'one'), send(second, federation, 'one')])
    answers.push(await send(second, federation, 'one'))
    expect(answers.map(outcomeOf)).toEqual(['committed', 'BAD_INPUT', 'BAD_INPUT'])
    expect(await audit(banks, second)).toBe('absent')
  })

  it('may be used again after an attempt that changed nothing', async () => {
    const id = await newAccount(banks)
    federation.at(`before ${banks[1].name}.commit`, refuse)
    expect([outcomeOf(await send(id)), outcomeOf(await send(id))]).toEqual(['CONSTRAINT_VIOLATION', 'committed'])
    expect(await audit(banks, id)).toBe('whole')
  })

  it('keeps the answer of a mutation that matched no row', async () => {
    const text = `mutation { delete_${banks[0].name}(where: {id: {_eq: 9000}}) { affected_rows } }`
    const first = await federation.graphql(text, {}, { idempotencyKey: 'nothing' })
    await banks[0].add(9000)
    expect(await federation.graphql(text, {}, { idempotencyKey: 'nothing' })).toEqual(first)
    expect(await banks[0].row(9000)).toBeDefined()
  })

  it('does not run again while its attempt is parked', async () => {
    const id = await newAccount(banks)
    federation.at(`before ${banks[1].name}.commit`, async (branch) => {
      await banks[0].set(id, 'balance', 55)
      await refuse(branch)
    })
    expect([outcomeOf(await send(id)), outcomeOf(await send(id))]).toEqual(['UNDO_CONFLICT', 'UNDO_CONFLICT'])
    expect(await banks[0].row(id)).toMatchObject({ balance: 55 })
  })

  it.runIf(hasKinds('mongoStandalone'))(
    'does not run again after an attempt that was parked before its commit',
    async () => {
      const route = [...(await createBanks(['mongoStandalone'])), banks[0]]
      const id = await newAccount(route)
      const watched = await openWatched(configOf(route))
      watched.at(`before ${banks[0].name}.write`, async (branch) => {
        await route[0].set(id, 'balance', 55)
        await refuse(branch)
      })
      const again = async () => outcomeOf(await transfer(watched, routeOf(route), id, { idempotencyKey: 'key' }))
      expect([await again(), await again()]).toEqual(['UNDO_CONFLICT', 'UNDO_CONFLICT'])
      expect(await route[0].row(id)).toMatchObject({ balance: 55 })
    },
  )

  it.each([
    ['outlives its process', 60_000, 'committed'],
    ['is forgotten when it expires', 1, 'CONSTRAINT_VIOLATION'],
  ])('%s', async (_, idempotencyMs, outcome) => {
    const config = configOf(banks, { limits: { idempotencyMs } })
    const id = await newAccount(banks)
    const first = await open(config)
    expect(outcomeOf(await send(id, first))).toBe('committed')
    await first.close()
    await sleep(5)
    expect(outcomeOf(await send(id, await open(config)))).toBe(outcome)
  })
})
