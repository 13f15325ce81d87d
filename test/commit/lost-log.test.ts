import { rmSync } from 'node:fs'
import { dirname } from 'node:path'
import { describe, expect, it } from 'vitest'
import { has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { audit, configOf, createBanks, eventually, newAccount, routeOf } from './support/banks.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

describe('a coordinator', () => {
  it.each([
    ['folder', dirname],
    ['file', (path) => path],
    ['lock', (path) => `${path}-lock`],
  ])('writes nothing once the %s of its log is deleted, and says so', async (_, victimOf) => {
    const banks = await createBanks(['sqlite', 'sqlite'])
    const config = configOf(banks)
    const federation = await open(config)
    const { coordinator } = federation.internals.engine
    expect(await coordinator.health()).toEqual({ log: null, restored: [] })
    rmSync(victimOf(config.transactions.log.slice('sqlite:'.length)), { recursive: true })
    for (const some of [banks, banks.slice(1)]) {
      const id = await newAccount(some)
      expect([outcomeOf(await transfer(federation, routeOf(some), id)), await audit(some, id)]).toEqual([
        'LOG_UNAVAILABLE',
        'absent',
      ])
    }
    await eventually(async () => (await coordinator.health()).log).toMatch(/removed or replaced/)
  })

  it.runIf(has('postgres')).each(['', '-lock'])(
    'decides no two-phase commit once its log%s is deleted',
    async (end) => {
      const banks = await createBanks(['postgres', 'postgres'])
      const config = configOf(banks)
      const federation = await open(config)
      const [first, second] = [await newAccount(banks), await newAccount(banks)]
      expect(outcomeOf(await transfer(federation, routeOf(banks), first))).toBe('committed')
      rmSync(config.transactions.log.slice('sqlite:'.length) + end)
      const { errors } = await transfer(federation, routeOf(banks), second)
      expect([errors[0].extensions, await audit(banks, second)]).toEqual([
        { code: 'LOG_UNAVAILABLE', retryable: false },
        'absent',
      ])
    },
  )
})

it('a second coordinator is refused while the lock file is left, and without it the first serves nothing', async () => {
  const [bank] = await createBanks(['sqlite'])
  const config = configOf([bank])
  const path = config.transactions.log.slice('sqlite:'.length)
  const first = await open(config)
  const read = async () => outcomeOf(await first.graphql(`{ ${bank.name} { id } }`))
  for (const suffix of ['', '-wal', '-shm']) rmSync(path + suffix, { force: true })
  await expect(open(config)).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' })
  expect(await first.find(bank.name, {})).toEqual([])
  rmSync(`${path}-lock`)
  await eventually(read).toBe('LOG_UNAVAILABLE')
})
