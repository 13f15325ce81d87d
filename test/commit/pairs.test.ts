import { beforeAll, describe, expect, it } from 'vitest'
import { open } from '../support/federation.ts'
import {
  allKinds,
  audit,
  configOf,
  createBank,
  createBanks,
  eventually,
  hasKinds,
  leftovers,
  newAccount,
  openWatched,
  routeOf,
} from './support/banks.ts'
import { outcomeOf, refuse, transfer } from './support/transfer.ts'

const prepares = (kind) => kind === 'postgres' || kind === 'mysql'
const isDirect = (kind) => kind === 'myisam' || kind === 'mongoStandalone'

function protocolFor(kinds) {
  if (kinds.some(isDirect)) return 'compensation'
  return ['compensation', 'last-resource', 'two-phase'][kinds.filter(prepares).length]
}

/** Two of each kind. */
const banks = {}
let federation = null
beforeAll(async () => {
  for (const kind of allKinds) banks[kind] = await createBanks([kind, kind])
  federation = await openWatched(configOf(Object.values(banks).flat()))
})

describe('a transfer between two sources', () => {
  describe.each(allKinds.flatMap((from) => allKinds.map((to) => [from, to])))('from %s to %s', (from, to) => {
    const pair = () => [banks[from][0], banks[to][1]]
    const protocol = protocolFor([from, to])

    it(`commits at both, by ${protocol}`, async () => {
      const id = await newAccount(pair())
      const { commits } = federation.coordinator.counters
      const before = commits[protocol]
      expect((await transfer(federation, routeOf(pair()), id)).errors).toBeUndefined()
      expect(await audit(pair(), id)).toBe('whole')
      expect(commits[protocol]).toBe(before + 1)
    })

    it('commits at neither when the second refuses at the end', async () => {
      const id = await newAccount(pair())
      federation.at(`before ${pair()[1].name}.${prepares(to) ? 'prepare' : 'commit'}`, refuse)
      expect(outcomeOf(await transfer(federation, routeOf(pair()), id))).toBe('CONSTRAINT_VIOLATION')
      expect(await audit(pair(), id)).toBe('absent')
    })
  })

  it('leaves no prepared branch, marker row or unfinished transaction', async () => {
    await eventually(() => leftovers(Object.values(banks).flat())).toEqual([])
    expect((await federation.coordinator.list()).transactions).toEqual([])
  })
})

describe('a deferred foreign key, which only the commit finds broken', () => {
  const deferring = ['postgres', 'postgresNoPrepare', 'sqlite'].filter((kind) => hasKinds(kind))
  const strict = {}
  beforeAll(async () => {
    for (const kind of deferring) {
      strict[kind] = await createBank(kind)
      await strict[kind].sql(`drop table account; create table allowed (balance integer primary key);
        insert into allowed values (100);
        create table account (id integer primary key, note text,
          balance integer not null references allowed deferrable initially deferred)`)
    }
  })

  it.each(deferring)('fails a transfer over every kind of source at %s', async (kind) => {
    const route = [...allKinds.map((other) => banks[other][0]), strict[kind]]
    const id = await newAccount(route)
    const own = await open(configOf(route))
    expect(outcomeOf(await transfer(own, routeOf(route), id))).toBe('CONSTRAINT_VIOLATION')
    expect(await audit(route, id)).toBe('absent')
    await own.close()
    expect(await leftovers(route)).toEqual([])
  })
})

describe.runIf(hasKinds('postgres', 'mysql', 'postgresNoPrepare', 'mongo'))('the cost of a commit', () => {
  /**
   * The steps at the sources after the last write, and the forced writes of the log before the answer. Raising the
   * sources' positions in the background can add to both, so a test measures until it gets an undisturbed run.
   */
  async function costOf(run) {
    await federation.coordinator.recover()
    federation.steps.length = 0
    const { logSyncs } = federation.coordinator.counters
    await run()
    const steps = federation.steps.filter((step) => /^before .*\.(?!write)/.test(step))
    return [
      ...steps.map((step) => step.replace(/^before |_\w+/g, '')),
      federation.coordinator.counters.logSyncs - logSyncs,
    ]
  }

  it.each([
    [['postgres'], ['postgres.commit', 0]],
    [
      ['postgres', 'mysql'],
      ['postgres.prepare', 'mysql.prepare', 'postgres.commit', 'mysql.commit', 1],
    ],
    [
      ['mongo', 'postgres'],
      ['postgres.prepare', 'mongo.mark', 'mongo.commit', 'postgres.commit', 0],
    ],
    [
      ['mongo', 'mysql'],
      ['mysql.prepare', 'mongo.mark', 'mongo.commit', 'mysql.commit', 1],
    ],
    [
      ['mongo', 'postgresNoPrepare'],
      ['mongo.mark', 'postgresNoPrepare.mark', 'mongo.commit', 'postgresNoPrepare.commit', 1],
    ],
  ])('over %j is %j', async (kinds, cost) => {
    const route = kinds.map((kind) => banks[kind][0])
    const id = await newAccount(route)
    await eventually(() => costOf(() => transfer(federation, routeOf(route), id))).toEqual(cost)
  })

  it('is not raised to a vote by a source that was only read', async () => {
    const [postgres, mysql] = [banks.postgres[0], banks.mysql[0]]
    const id = await newAccount([postgres, mysql])
    const copy = async (tx) => {
      const { balance } = await tx.get(mysql.name, { id })
      await tx.update(postgres.name, { where: { id: { _eq: id } }, _inc: { balance } })
    }
    await eventually(() => costOf(() => federation.transaction(copy))).toEqual(['mysql.commit', 'postgres.commit', 0])
  })
})
