import assert from 'node:assert/strict'
import type { Column, LocalFilter, LocalLeaf, Ordering, Output, Select } from '../source/index.ts'
import {
  always,
  ascending,
  equals,
  isNumeric,
  literal,
  never,
  or,
  param,
  type TypeName,
  typeNames,
} from '../values/index.ts'
import { assertSelect } from './reference.ts'
import { numbered, samples } from './samples.ts'
import { type Checks, NotApplicable, type Trial } from './trial.ts'

const directions = [false, true].flatMap((descending) =>
  [false, true].map((nullsFirst) => ({ descending, nullsFirst })),
)
const up = (by: Output): Ordering => ({ by, ...ascending })

/** A source may decline any of these selects, and one that declines all has had nothing checked. */
function someRan(ran: readonly boolean[]): void {
  if (!ran.includes(true)) throw new NotApplicable()
}

async function ordersAndGroups(trial: Trial, type: TypeName): Promise<void> {
  // A sum of floats depends on their order, unless each step is exact.
  const values = type === 'float' ? [-1.5, 0, 0.25, 2, 1e9] : samples[type]
  const table = await trial.table({ v: type }, numbered([...values.toReversed(), null, ...values]))
  const v = table.column('v')
  const ran: boolean[] = []
  const check = async (select: Partial<Select>, runs?: number[][]): Promise<unknown> =>
    ran.push(await assertSelect(trial.source, [table], { from: table.ref, where: always, output: [], ...select }, runs))

  const windows = [0, 3, 100].flatMap((limit) => [0, 2].map((offset) => [limit, offset]))
  for (const direction of directions) {
    const sorted = { output: table.columns, order: [{ by: v, ...direction }, up(table.key)] }
    await check(sorted)
    await check({ ...sorted, offset: literal(2) })
    await check({ ...sorted, limit: param(0), offset: param(1) }, windows)
    await check({ groupBy: [v], output: [v, { fn: 'count' }], order: [{ by: v, ...direction }], limit: literal(3) })
  }
  await check({ output: table.columns, per: [v], order: [up(table.key)], limit: param(0), offset: param(1) }, [
    [1, 0],
    [5, 1],
  ])
  await check({ groupBy: [v], output: [v, { fn: 'count' }, { fn: 'max', column: table.key }] })
  await check({ where: never, groupBy: [v], output: [v] })
  const fns = ['count', 'min', 'max', ...(isNumeric(type) ? (['sum'] as const) : [])] as const
  for (const where of [always, never, equals(v, null)]) {
    for (const fn of fns) await check({ where, groupBy: [], output: [{ fn, column: v }, { fn: 'count' }] })
    await check({ where, groupBy: [], output: [{ fn: 'count', column: v, distinct: true }] })
  }
  someRan(ran)
}

async function family(trial: Trial) {
  const parents = await trial.table({ code: 'string' }, numbered(['a', 'A', 'a ', 'b']))
  const children = await trial.table({ code: 'string', n: 'int' }, [
    [1, 'a', 1],
    [2, 'a', 2],
    [3, 'A', 2],
    [4, null, null],
    [5, 'c', 4],
  ])
  const links: (readonly [Column, Column])[][] = [
    [[parents.column('code'), children.column('code')]],
    [[parents.key, children.column('n')]],
    [[parents.key, children.key]],
  ]
  const filters: LocalFilter[] = [always, equals(children.column('n'), 2)]
  const ways = [...links, links.slice(0, 2).flat()].flatMap((on) =>
    filters.map((where) => ({ table: children.ref, on, where })),
  )
  const check = (select: Omit<Select, 'from'>) =>
    assertSelect(trial.source, [parents, children], { from: parents.ref, ...select })
  return { parents, children, ways, check }
}

async function longTable(trial: Trial) {
  const rows = Array.from({ length: 12_000 }, (_, index) => [index + 1])
  const table = await trial.table({}, rows)
  const source = trial.open({ pool: 1 })
  const statement = source.compile({ from: table.ref, where: always, output: [table.key] })
  assert(statement)
  return { source, statement, rows }
}

export const selectChecks: Checks = {
  ...Object.fromEntries(
    typeNames.map((type) => [`${type} values sort, group and aggregate`, (t: Trial) => ordersAndGroups(t, type)]),
  ),

  async 'groups are ordered by their aggregates'(trial) {
    const table = await trial.table({ v: 'string' }, numbered([...'abbcccdddddddddd']))
    const [v, total] = [table.column('v'), { fn: 'sum', column: table.key } as const]
    const order = [{ by: total, descending: true, nullsFirst: true }, up(v)]
    const select = { from: table.ref, where: always, groupBy: [v], output: [v, total], order }
    someRan([
      await assertSelect(trial.source, [table], select),
      await assertSelect(trial.source, [table], { ...select, limit: literal(2), offset: literal(1) }),
    ])
  },

  async 'a select with no output still gives each row'(trial) {
    const table = await trial.counters()
    await assertSelect(trial.source, [table], { from: table.ref, where: always, output: [] })
  },

  async 'joins pair equal values, and never nulls'(trial) {
    const { parents, children, ways, check } = await family(trial)
    const output = [...parents.columns, ...children.columns]
    const ran: boolean[] = []
    for (const kind of ['inner', 'left'] as const) {
      for (const way of ways) {
        const joins = [{ kind, ...way }]
        const totals = [parents.key, { fn: 'sum', column: children.column('n') }, { fn: 'count' }] as const
        ran.push(
          await check({ joins, where: always, output }),
          await check({ joins, where: equals(children.column('code'), null), output }),
          await check({ joins, where: always, output, order: [up(children.key), up(parents.key)], limit: literal(2) }),
          await check({ joins, where: always, output: totals, groupBy: [parents.key] }),
        )
      }
    }
    someRan(ran)
  },

  async 'semijoins and anti-joins keep each matching row once'(trial) {
    const { parents, ways, check } = await family(trial)
    for (const way of ways) {
      for (const negated of [false, true]) {
        const where = { kind: 'exists', negated, ...way } as const
        await check({ where, output: parents.columns })
        await check({ where: or<LocalLeaf>([where, equals(parents.key, 3)]), output: parents.columns })
        await check({ where, groupBy: [], output: [{ fn: 'count' }] })
      }
    }
  },

  async 'a stream gives every row, and one that is left or aborted frees its connection'(trial) {
    const { source, statement, rows } = await longTable(trial)
    for await (const batch of source.stream(statement, [])) {
      assert(batch.length > 0)
      break
    }
    const reason = new Error('no longer wanted')
    await assert.rejects(source.read(statement, [], AbortSignal.abort(reason)), reason)
    const controller = new AbortController()
    const aborted = source.read(statement, [], controller.signal)
    controller.abort(reason)
    await assert.rejects(aborted, reason)
    const keys = new Set<unknown>()
    for await (const batch of source.stream(statement, [])) for (const [key] of batch) keys.add(key)
    assert.equal(keys.size, rows.length)
  },
}
