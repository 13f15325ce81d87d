import { describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { byId, countersOf, createItems, idAt, lazily, openItems } from './support/items.ts'
import { schedulers } from './support/settings.ts'
import { add, commit, insert, localTransaction, read, signal, stage, write } from './support/stage.ts'

const [a, b] = [idAt(0), idAt(1)]
const start = { [a]: 10, [b]: 20 }

/** Runs `during` while another transaction, which has taken this step, stays open. */
async function whileHeld(run, step, during) {
  const [held, release] = [signal(), signal()]
  const holder = run(async (tx) => {
    await step(tx, [])
    held.resolve()
    await release
  })
  await Promise.race([held, holder])
  try {
    return await during()
  } finally {
    release.resolve()
    await holder
  }
}

describe.runIf(has('postgres', 'mysql'))('a transaction', () => {
  const transfer = {
    args: { from: 'int', to: 'int', amount: 'int' },
    returns: 'boolean',
    async run(tx, { from, to, amount }) {
      const payer = await tx.get('item', { id: from })
      if (payer.value < amount) return false
      await tx.update('item', { where: byId(from), _set: { value: payer.value - amount } })
      await add(to, amount)(tx)
      return true
    },
  }
  const shared = lazily(() => openItems(['postgres', 'mysql'], {}, { procedures: { transfer } }))
  async function fresh() {
    const { items, federation } = await shared()
    await items.reset(start)
    return { items, federation, global: (body) => federation.transaction(body) }
  }

  test('in a procedure is serializable: of six transfers of 3 from 10, three pass', async () => {
    const { items, federation } = await fresh()
    const call = () => federation.data(`mutation { transfer(from: ${a}, to: ${b}, amount: 3) }`)
    const answers = await Promise.all(Array.from({ length: 6 }, call))
    expect(answers.filter((answer) => answer.transfer)).toHaveLength(3)
    expect(await items.values([a, b])).toEqual([1, 29])
  })

  test('shares a row with another that only reads it', async () => {
    const { federation, global } = await fresh()
    const row = await whileHeld(global, read(a), () => federation.transaction((tx) => tx.get('item', { id: a })))
    expect(row.value).toBe(10)
  })

  test('that will not wait is refused at once, by our locks and by a source', async () => {
    const { items, federation, global } = await fresh()
    let runs = 0
    const attempt = () =>
      federation.transaction((tx) => {
        runs++
        return tx.get('item', { id: a }, { lock: 'update', wait: false })
      })
    const refused = () => expect(attempt()).rejects.toMatchObject({ code: 'CONFLICT' })
    await whileHeld(global, write(a, 11), refused)
    await whileHeld(localTransaction(items.databases[0]), (sql) => sql(`update ${items.table} set value = 0`), refused)
    expect(runs).toBe(2)
  })

  test('that has got over a refusal still runs again after a deadlock', async () => {
    const { items, federation } = await fresh()
    const script = [
      ['A', add(a, 1)],
      ['B', add(b, 5)],
      ['B', (tx) => tx.get('item', { id: a }, { wait: false }).catch(() => {})],
      ['A', add(b, 1)],
      ['B', add(a, 5)],
    ]
    await stage(federation, script)
    expect(await items.values([a, b])).toEqual([16, 26])
  })

  test('that waits past its time limit changes nothing, and frees its rows', async () => {
    const { items, federation, global } = await fresh()
    await whileHeld(global, write(a, 11), async () => {
      const late = federation.transaction((tx) => add(b, 100)(tx).then(() => add(a, 100)(tx)), { timeoutMs: 200 })
      await expect(late).rejects.toMatchObject({ code: 'TIMEOUT' })
      await federation.transaction(add(b, 1))
    })
    expect(await items.values([a, b])).toEqual([11, 21])
  })

  test('with no retries left tells its caller of the conflict', async () => {
    const { items, federation } = await fresh()
    const once = (body) => federation.transaction(body, { retries: 0 })
    const script = [
      ['A', add(a, 1)],
      ['B', add(b, 5)],
      ['A', add(b, 1)],
      ['B', add(a, 5)],
    ]
    await expect(stage(federation, script, { A: once, B: once })).rejects.toMatchObject({
      code: 'CONFLICT',
      retryable: true,
    })
    expect(await items.values([a, b])).toEqual([11, 21])
  })

  test('that swallows the error of a lost conflict does not commit what it had done', async () => {
    const { items, federation } = await fresh()
    const script = [
      ['A', add(a, 1)],
      ['B', add(b, 5)],
      ['A', add(b, 1)],
      ['B', (tx) => add(a, 5)(tx).catch(() => {})],
    ]
    await stage(federation, script)
    expect(await items.values([a, b])).toEqual([16, 26])
  })

  test('that takes too many keys takes the entity instead', async () => {
    const { items, federation } = await openItems(['postgres', 'mysql'], start, { limits: { keyLocks: 2 } })
    const script = [
      ...[1, 2, 3].map((nth) => ['A', read(idAt(0, nth))]),
      ['B', insert(idAt(0, 3), 1)],
      ['A', read(idAt(0, 3))],
    ]
    expect((await stage(federation, script)).seen.A).toEqual([null, null, null, null])
    expect(countersOf(federation).escalations).toBe(1)
    expect(await items.values([idAt(0, 3)])).toEqual([1])
  })

  test.each(schedulers)('that declares its locks never runs twice under %s', async (scheduler) => {
    const { items, federation } = await openItems(['postgres', 'mysql'], start, { transactions: { scheduler } })
    let runs = 0
    const swap = (ids) =>
      federation.transaction(
        async (tx) => {
          runs++
          for (const id of ids) await write(id, (await tx.get('item', { id })).value + 1)(tx)
        },
        { locks: ids.map((id) => ({ entity: 'item', key: { id }, mode: 'update' })) },
      )
    await Promise.all(Array.from({ length: 10 }, (_, turn) => swap(turn % 2 ? [a, b] : [b, a])))
    expect([runs, await items.values([a, b])]).toEqual([10, [20, 30]])
    await federation.close()
  })

  test.each([
    ['postgres', 'mysql'],
    ['mysql', 'postgres'],
  ])('whose %s connection is ended while it waits at %s is whole or absent', async (...engines) => {
    const { items, federation } = await openItems(engines, start)
    const [{ sql, name }, other] = items.databases
    const endConnections = async () => {
      const others = `from pg_stat_activity where datname = '${name}' and state = 'idle in transaction'`
      if (engines[0] === 'postgres') return sql(`select pg_terminate_backend(pid) ${others}`)
      const ids = await sql(`select id from information_schema.processlist where db = ? and id <> connection_id()`, [
        name,
      ])
      return Promise.all(ids.map(({ id }) => sql(`kill ${id}`).catch(() => {})))
    }
    const script = [
      ['local', (local) => local(`update ${items.table} set value = value + 100`)],
      ['global', add(a, 1)],
      ['global', add(b, 1)],
      ['local', async () => expect(await endConnections()).not.toEqual([])],
      ['local', commit],
    ]
    const failure = await stage(federation, script, { local: localTransaction(other) }).then(
      () => undefined,
      (error) => error,
    )
    if (failure) expect(failure).toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    const rows = await federation.find('item', { order_by: { id: 'asc' } })
    expect(rows.map(({ value }) => value)).toEqual(failure ? [10, 120] : [11, 121])
  })
})

describe.runIf(has('postgres', 'mysql', 'mongo'))('twenty mutations that read through a relation', () => {
  test.concurrent.each([
    ['postgres', 'mysql', 2],
    ['mysql', 'postgres', 2],
    ['mongo', 'postgres', 2],
    ['sqlite', 'sqlite', 1],
  ])('on %s and %s with pools of %i all finish, and each sees its own write', async (one, other, pool) => {
    const items = await createItems([one, other])
    const ids = Array.from({ length: 20 }, (_, nth) => idAt(nth % 2, nth))
    const partnerOf = (id) => ids[ids.indexOf(id) ^ 1]
    await items.reset(Object.fromEntries(ids.map((id) => [id, partnerOf(id)])))
    const relations = { partner: { one: 'item', on: { value: 'id' } } }
    const federation = await items.open({ source: { pool }, item: { relations } })
    const text = `mutation ($id: Int!, $note: String!) {
      update_item(where: { id: { _eq: $id }, partner: { value: { _eq: $id } } }, _set: { note: $note }) {
        returning { partner { partner { id note } } }
      }
    }`
    const answers = await Promise.all(ids.map((id) => federation.data(text, { id, note: `by ${id}` })))
    expect(answers.map(({ update_item }) => update_item.returning[0].partner.partner)).toEqual(
      ids.map((id) => ({ id, note: `by ${id}` })),
    )
  })
})
