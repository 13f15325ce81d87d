import { once } from 'node:events'
import { connect } from 'node:net'
import { EntenteError, ExactNumber } from 'entente-db'
import { beforeAll, describe, expect, it } from 'vitest'
import { dial } from '../../src/cluster/transport.ts'
import { has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createTable } from '../support/tables.ts'
import { createBank, terms, total, totalIn, transfer, until } from './support.ts'

const roleOf = (federation) => federation.internals.engine.cluster.role
const clerk = (id) => ({ caller: { role: 'clerk', claims: { sub: `user ${id}`, id } } })

describe.runIf(has('postgres', 'mysql', 'mongo'))('a follower', () => {
  let bank
  let config
  let coordinator
  let follower
  const balance = async (gateway, id) => (await gateway.find('account', { where: { id: { _eq: id } } }))[0].balance

  beforeAll(async () => {
    bank = await createBank({ north: 'postgres', south: 'mysql', east: 'mongo' })
    const columns = { id: 'bigint primary key', at: 'timestamptz', raw: 'bytea', doc: 'jsonb', count: 'text' }
    await createTable(bank.north, 'sample', columns)
    const own = { where: { id: { _eq: { $claim: 'id' } } } }
    const entities = {
      ...bank.config.entities,
      account: { ...bank.config.entities.account, access: { clerk: { select: own, update: own } } },
      sample: {
        key: ['id'],
        fields: { id: 'bigint', at: 'timestamptz?', raw: 'bytes?', doc: 'json?', count: 'int?' },
        from: { source: 'north', table: 'sample' },
      },
    }
    config = { ...bank.config, entities }
    const both = await Promise.all([open(config), open(config)])
    expect(both.map(roleOf).sort()).toEqual(['coordinator', 'follower'])
    ;[coordinator, follower] = both.sort((one, other) => roleOf(one).localeCompare(roleOf(other)))
  })

  it('reads its own writes, and those made through another gateway', async () => {
    for (const [index, writer] of [follower, coordinator, follower, coordinator].entries()) {
      const { paid } = await writer.data(transfer, terms(`own ${index}`, 0, 100, 1))
      expect(await balance(follower, 0)).toBe(paid.balance)
    }
  })

  it('never sees half a transfer', async () => {
    let writing = true
    const writers = [0, 1, 2].map(async (index) => {
      for (let step = 0; step < 8; step++) {
        await coordinator.data(
          transfer,
          terms(`half ${index} ${step}`, 100 * index + 1, 100 * ((index + 1) % 3) + 2, 7),
        )
      }
    })
    const totals = new Set()
    const readers = [0, 1, 2].map(async () => {
      while (writing) totals.add(totalIn(await follower.data(total)))
    })
    await Promise.all(writers).finally(() => {
      writing = false
    })
    await Promise.all(readers)
    expect([...totals]).toEqual([bank.total])
    expect(follower.internals.engine.concurrency.counters.snapshotReads).toBeGreaterThan(0)
  })

  it('runs a request once for its key, through whichever gateways it comes', async () => {
    const before = await balance(follower, 3)
    const send = (gateway, amount) => gateway.graphql(transfer, terms('once', 3, 203, amount), { idempotencyKey: 'k' })
    const answers = await Promise.all([follower, coordinator, follower].map((gateway) => send(gateway, 5)))
    expect(answers.map(({ data }) => data.paid.balance)).toEqual([before - 5, before - 5, before - 5])
    expect((await send(follower, 6)).errors[0].extensions.code).toBe('BAD_INPUT')
    expect(await balance(follower, 3)).toBe(before - 5)
  })

  it("forwards a mutation with its caller's rights", async () => {
    const raiseAll = 'mutation { update_account(where: {}, _inc: { balance: 0 }) { returning { id } } }'
    const { data } = await follower.graphql(raiseAll, {}, clerk(101))
    expect(data.update_account.returning).toEqual([{ id: 101 }])
    expect(
      (await follower.graphql('mutation { delete_account(where: {}) { affected_rows } }', {}, clerk(101))).data,
    ).toBeUndefined()
  })

  it('answers a failing mutation just as the coordinator does', async () => {
    for (const variables of [terms('own 0', 0, 100, 1), terms('nowhere', 0, 900, 1)]) {
      const answer = await follower.graphql(transfer, variables)
      expect(answer.errors).toHaveLength(1)
      expect(answer).toEqual(await coordinator.graphql(transfer, variables))
    }
  })

  it('passes every kind of value on exactly', async () => {
    const doc = JSON.parse('{"__proto__": ["list", "exact"], "text": "a\\nb\\u2028"}')
    doc.long = new ExactNumber('0.12345678901234567890123')
    const given = { id: 2n ** 62n, at: new Date(0), raw: new Uint8Array([0, 255]), doc, count: undefined }
    const stored = { id: String(2n ** 62n), at: '1970-01-01T00:00:00+00:00', raw: '\\x00ff', doc, count: null }
    expect(await follower.transaction((tx) => tx.insert('sample', [given]))).toEqual([stored])
    const insert = 'mutation ($doc: jsonb) { insert_sample_one(object: { id: 1, doc: $doc }) { doc } }'
    expect(await follower.data(insert, { doc })).toEqual({ insert_sample_one: { doc } })
    const cycle = { id: 3 }
    cycle.doc = cycle
    for (const row of [{ id: 3, doc: new Map() }, cycle]) {
      await expect(follower.transaction((tx) => tx.insert('sample', [row]))).rejects.toBeInstanceOf(EntenteError)
    }
  })

  describe("running the library's transaction", () => {
    it('loses no update to another gateway', async () => {
      const before = await balance(follower, 102)
      const add = (gateway) =>
        gateway.transaction(async (tx) => {
          const row = await tx.get('account', { id: 102 })
          await tx.update('account', { where: { id: { _eq: 102 } }, _set: { balance: row.balance + 1 } })
          await tx.update('account', { where: { id: { _eq: 202 } }, _inc: { balance: -1 } })
          return () => row.balance - before
        })
      const seen = await Promise.all([0, 1, 2].flatMap(() => [add(follower), add(coordinator)]))
      expect(seen.map((get) => get()).sort()).toEqual([0, 1, 2, 3, 4, 5])
    })

    it("rolls back, and rejects with the body's own error", async () => {
      const own = Object.assign(new TypeError('no'), { detail: 1 })
      const failing = follower.transaction(async (tx) => {
        await tx.delete('account', { where: {} })
        throw own
      })
      await expect(failing).rejects.toBe(own)
      expect(totalIn(await follower.data(total))).toBe(bank.total)
    })

    it('keeps to its options, and does not run again for a lock that it would not wait for', async () => {
      let runs = 0
      await coordinator.transaction(async (tx) => {
        await tx.get('account', { id: 0 }, { lock: 'update' })
        const impatient = follower.transaction((other) => ++runs && other.get('account', { id: 0 }, { wait: false }))
        await expect(impatient).rejects.toMatchObject({ code: 'CONFLICT' })
        const declaring = follower.transaction(() => ++runs, { locks: [{ entity: 'account' }], timeoutMs: 50 })
        await expect(declaring).rejects.toMatchObject({ code: 'TIMEOUT' })
      })
      expect(runs).toBe(1)
      await expect(follower.transaction(() => 1, { retries: -1 })).rejects.toMatchObject({ code: 'BAD_INPUT' })
    })

    it('fails a bad stored value only when it is used', async () => {
      await bank.north.sql("insert into sample (id, count) values (2, 'many')")
      const row = await follower.transaction((tx) => tx.get('sample', { id: 2 }))
      expect(row.id).toBe('2')
      expect(() => row.count).toThrow(expect.objectContaining({ code: 'BAD_SOURCE_VALUE' }))
    })
  })

  it('is refused if its federation file differs, be it only in a function', async () => {
    const refusal = { code: 'BAD_CONFIG', message: expect.stringContaining('different federation file') }
    await expect(open({ ...config, limits: { depth: 9 } })).rejects.toMatchObject(refusal)
    const apart = await createBank({ north: 'postgres' })
    const withProcedure = (run) => open({ ...apart.config, procedures: { answer: { returns: 'int', run } } })
    await withProcedure(async () => 1)
    await expect(withProcedure(async () => 2)).rejects.toMatchObject(refusal)
    expect(roleOf(await withProcedure(async () => 1))).toBe('follower')
  })

  it("is let in only with the log's key", async () => {
    const [{ gateway }] = await bank.log.sql('select gateway from entente_log_lease')
    expect(gateway.door.host).toBe('127.0.0.1')
    await expect(dial({ ...gateway.door, key: Buffer.alloc(32).toString('base64') })).rejects.toThrow()
    const plain = connect(gateway.door).on('error', () => {})
    let heard = ''
    plain.on('data', (chunk) => (heard += chunk)).write('["call",1,"list",[]]\n')
    await once(plain, 'close')
    expect(heard).not.toContain('news')
    const socket = await dial(gateway.door)
    expect(String(await once(socket, 'data'))).toContain('news')
    socket.destroy()
  })

  it('takes over when the coordinator stops, and fails no request', async () => {
    const { epoch } = follower.internals.engine.cluster
    let running = true
    const clients = [0, 1, 2].map(async (index) => {
      for (let step = 0; running; step++) {
        await follower.data(transfer, terms(`handover ${index} ${step}`, index, 200 + index, 1))
        expect(totalIn(await follower.data(total))).toBe(bank.total)
      }
    })
    await until(async () => (await bank.stored('posting', 'id')).includes('handover 0 1'))
    await coordinator.close()
    await until(() => roleOf(follower) === 'coordinator')
    running = false
    await Promise.all(clients)
    expect(follower.internals.engine.cluster.epoch).toBeGreaterThan(epoch)
    const repeat = await follower.graphql(transfer, terms('once', 3, 203, 5), { idempotencyKey: 'k' })
    expect([repeat.errors, follower.internals.engine.coordinator.counters.replays]).toEqual([undefined, 1])
  })
})

describe.runIf(has('postgres', 'mongoStandalone'))('a source that cannot be fenced', () => {
  it.each(['sqlite', 'mongoStandalone'])('allows a second gateway on %s only if it is read-only', async (engine) => {
    const { config } = await createBank({ north: 'postgres', depot: engine })
    const alone = await open(config)
    await expect(open(config)).rejects.toMatchObject({
      code: 'LOG_UNAVAILABLE',
      message: expect.stringContaining('depot'),
    })
    await alone.data(transfer, terms('a', 0, 100, 1))
    await alone.close()
    const sources = { ...config.sources, depot: { ...config.sources.depot, readOnly: true } }
    await open({ ...config, sources })
    expect(totalIn(await (await open({ ...config, sources })).data(total))).toBe(8000)
  })
})
