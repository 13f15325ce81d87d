import { describe, expect, test } from 'vitest'
import { engines, has } from '../support/databases.ts'
import { idAt, lazily, openItems } from './support/items.ts'
import { serialOutcomes } from './support/serial.ts'
import { schedulers, thorough } from './support/settings.ts'
import { commit, insert, read, rollBack, search, stage, write } from './support/stage.ts'

/** Adya's anomalies, each as the interleaving that would show it. `x` is 10 and `y` 20; `x + 1` and `y + 1` are free. */
// biome-ignore format: a script reads best across the page
const anomalies = {
  'G0, a write cycle': (x, y) => [
    ['A', write(x, 11)], ['B', write(x, 12)], ['B', write(y, 22)], ['A', write(y, 21)], ['A', commit], ['B', commit],
  ],
  'G1a, an aborted read': (x, y) => [
    ['A', write(x, 11)], ['A', write(y, 21)], ['B', read(x)], ['B', read(y)], ['A', rollBack], ['B', commit],
  ],
  'G1b, an intermediate read': (x, y) => [
    ['A', write(x, 99)], ['B', read(x)], ['A', write(x, 11)], ['A', write(y, 21)], ['A', commit], ['B', read(y)],
  ],
  'G1c, circular information flow': (x, y) => [
    ['A', write(x, 11)], ['B', write(y, 22)], ['A', read(y)], ['B', read(x)], ['A', commit], ['B', commit],
  ],
  'OTV, an observed transaction vanishes': (x, y) => [
    ['A', write(x, 11)], ['A', write(y, 21)], ['A', commit], ['B', write(x, 12)],
    ['C', read(x)], ['C', read(y)], ['B', write(y, 22)], ['B', commit], ['C', commit],
  ],
  'PMP, a predicate with many preceders': (x, y) => [
    ['A', search(30)], ['B', insert(x + 1, 30)], ['B', insert(y + 1, 30)], ['B', commit], ['A', search(30)],
  ],
  'P4, a lost update': (x, y) => [
    ['A', read(x)], ['B', read(x)], ['A', write(y, 21)], ['A', write(x, (was) => was + 1)], ['A', commit],
    ['B', write(y, 22)], ['B', write(x, (was) => was + 2)],
  ],
  'G-single, read skew': (x, y) => [
    ['A', read(x)], ['B', write(y, 18)], ['B', write(x, 12)], ['B', commit], ['A', read(y)],
  ],
  'G-single, through a row that did not exist': (x, y) => [
    ['A', read(y)], ['A', read(x + 1)], ['B', insert(x + 1, 1)], ['B', insert(y + 1, 1)], ['B', commit],
    ['A', read(y + 1)],
  ],
  'G2-item, write skew': (x, y) => [
    ['A', read(x)], ['B', read(y)], ['A', write(y, 21)], ['B', write(x, 11)], ['A', commit], ['B', commit],
  ],
  'G2, write skew on a predicate': (x, y) => [
    ['A', search(30)], ['B', search(30)], ['A', insert(x + 1, 30)], ['B', insert(y + 1, 30)],
    ['A', commit], ['B', commit],
  ],
}

async function outcomeOf(items, federation, scriptFor, [x, y]) {
  const [script, start, ids] = [scriptFor(x, y), { [x]: 10, [y]: 20 }, [x, y, x + 1, y + 1]]
  await items.reset(start)
  const { seen } = await stage(federation, script)
  return { outcome: { seen, end: await items.values(ids) }, serial: await serialOutcomes(script, start, ids) }
}

describe.runIf(has(...engines, 'mongoStandalone'))('isolation anomalies', () => {
  const pairs = [
    ['postgres', 'mysql'],
    ['mysql', 'mongo'],
    ['sqlite', 'postgres'],
    ['mongoStandalone', 'mongo'],
  ]
  const cases = schedulers.flatMap((scheduler, turn) =>
    pairs
      .filter((_, nth) => thorough || scheduler === 'locking' || nth % 2 === turn % 2)
      .map((pair) => [scheduler, ...pair]),
  )
  test.concurrent.each(cases)('%s prevents every one across %s and %s', async (scheduler, one, other) => {
    const { items, federation } = await openItems([one, other], {}, { transactions: { scheduler } })
    for (const [name, scriptFor] of Object.entries(anomalies)) {
      const { outcome, serial } = await outcomeOf(items, federation, scriptFor, [idAt(0), idAt(1)])
      expect(serial, name).toContainEqual(outcome)
    }
    await federation.close()
  })

  test('a lost update would match no serial order', async () => {
    const serial = await serialOutcomes(anomalies['P4, a lost update'](0, 2), { 0: 10, 2: 20 }, [0])
    expect(serial.map(({ end }) => end)).toEqual([[13], [13]])
  })

  describe('with no scheduler, on sources that lock nothing', () => {
    const unprotected = lazily(() => openItems(['mongoStandalone', 'mongoStandalone'], {}, {}, { unscheduled: true }))

    // A lost update is stopped even here, since these sources' writes compare before they set.
    test.each(Object.entries(anomalies).filter(([name]) => !name.startsWith('P4')))(
      'the script shows %s',
      async (_, scriptFor) => {
        const { items, federation } = await unprotected()
        const { outcome, serial } = await outcomeOf(items, federation, scriptFor, [idAt(0), idAt(1)])
        expect(serial).not.toContainEqual(outcome)
      },
    )
  })
})
