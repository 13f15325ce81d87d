import assert from 'node:assert/strict'
import { hasCode, must } from '../runtime/index.ts'
import type { Branch, Change, Journal, Update, UpdateList } from '../source/index.ts'
import { type TypeName, typeNames, type Value } from '../values/index.ts'
import { extremes, numbered, samples } from './samples.ts'
import type { TestTable } from './table.ts'
import { type Checks, counterRows, rejectsWith, type Trial } from './trial.ts'

class Notes implements Journal {
  readonly intended: Change[] = []
  readonly recorded: Change[] = []

  async intend(changes: readonly Change[]): Promise<void> {
    this.intended.push(...changes)
  }

  /** Through JSON, as the decision log keeps them. */
  record(changes: readonly Change[]): void {
    this.recorded.push(...JSON.parse(JSON.stringify(changes)))
  }

  async undo(branch: Branch, table: TestTable): Promise<void> {
    for (const { before, after } of this.recorded.toReversed()) assert(await branch.swap(table.info, after, before))
  }
}

/** Whether the write took effect; the only refusal allowed is of the value. */
const accepted = (write: Promise<unknown>): Promise<boolean> =>
  write.then(
    () => true,
    (error: unknown) => (hasCode(error, 'BAD_INPUT') ? false : Promise.reject(error)),
  )

async function roundTrip(trial: Trial, type: TypeName): Promise<void> {
  const table = await trial.table({ v: type })
  const rows = numbered(samples[type]).reverse()
  const written = await trial.write({ ...table.insert(rows), returning: table.columns })
  assert.deepEqual(written, { count: rows.length, rows })
  rows.reverse()
  for (const value of extremes[type]) {
    const row = [rows.length + 1, value]
    if (await accepted(trial.write(table.insert([row])))) rows.push(row)
  }
  assert.deepEqual(await trial.rows(table), rows)

  const notes = new Notes()
  await trial.commit(async (branch) => {
    for (const [key = null, value = null] of rows) {
      const match = { columns: table.columns, tuples: [[key, value]] }
      assert.equal((await branch.write({ ...table.update([], 'v', 'set', null), match }, notes)).count, 1, `${value}`)
    }
    await branch.write(table.delete([1, 2]), notes)
  })
  await trial.commit((branch) => notes.undo(branch, table))
  assert.deepEqual(await trial.rows(table), rows)
}

const sums: readonly (readonly [TypeName, Value, Value, Value])[] = [
  ['int', 2147483646, 1, 2147483647],
  ['bigint', '9007199254740992', '1', '9007199254740993'],
  ['numeric', '0.1', '0.2', '0.3'],
  ['numeric', '99999999999.9998', '0.0001', '99999999999.9999'],
  ['float', 0.1, 0.2, 0.30000000000000004],
]

export const writeChecks: Checks = {
  ...Object.fromEntries(
    typeNames.map((type) => [
      `${type} values are stored, matched and restored exactly`,
      (t: Trial) => roundTrip(t, type),
    ]),
  ),

  async 'a write counts the rows that it matched, changed or not'(trial) {
    const table = await trial.counters()
    assert.equal((await trial.write(table.update([1, 2, 2, 3], 'n', 'set', 10))).count, 2)
    assert.equal((await trial.write(table.update([], 'n', 'set', 0))).count, 0)
    assert.equal((await trial.write(table.delete([2, 3]))).count, 1)
    assert.deepEqual(await trial.rows(table), [[1, 10]])
  },

  async 'a list of updates gives each row its own value, and is journalled in its order'(trial) {
    const table = await trial.table({ n: 'int' }, numbered([10, 20, 30]))
    const list = (...updates: Update[]): UpdateList => ({ kind: 'updates', table: table.ref, updates })
    const notes = new Notes()
    const sets = [[3], [9], [1]].map((keys, index) => table.update(keys, 'n', 'set', index))
    assert.equal((await trial.write(list(...sets), notes)).count, 2)
    assert.deepEqual(await trial.rows(table), numbered([2, 20, 0]))
    const { before, after } = must(notes.recorded[0])
    assert(await trial.commit((branch) => branch.swap(table.info, after, before)))
    const adds = list(table.update([2, 4], 'n', 'add', 1), table.update([1], 'n', 'add', 5))
    assert.equal((await trial.write(adds)).count, 3)
    assert.deepEqual(await trial.rows(table), numbered([7, 21, 30]))
  },

  async 'a match on text is exact, and null matches null'(trial) {
    const table = await trial.table({ v: 'string' }, numbered(['oak', 'OAK', 'oak ', 'óak']))
    await trial.write({ ...table.delete([]), match: { columns: [table.column('v')], tuples: [['oak'], [null]] } })
    assert.deepEqual(await trial.rows(table), table.rows.slice(1, 4))
  },

  async 'an addition is exact, and leaves null alone'(trial) {
    for (const [type, start, addend, sum] of sums) {
      const table = await trial.table({ v: type }, numbered([start]))
      await trial.write(table.update([1, 2], 'v', 'add', addend))
      assert.deepEqual(await trial.rows(table), numbered([sum]))
    }
  },

  async 'a sum that does not fit is refused'(trial) {
    const table = await trial.table({ v: 'bigint' }, [[1, '9223372036854775807']])
    await rejectsWith(trial.write(table.update([1], 'v', 'add', '1')), 'BAD_INPUT')
    assert.deepEqual(await trial.rows(table), table.rows)
  },

  async 'racing additions all count'(trial) {
    const table = await trial.counters()
    const other = trial.open()
    const add = (_: unknown, index: number) =>
      trial.commit((branch) => branch.write(table.update([1], 'n', 'add', 1)), index % 2 ? other : trial.source)
    await Promise.all(Array.from({ length: 12 }, add))
    assert.deepEqual((await trial.rows(table))[0], [1, 22])
  },

  async 'a duplicate key is CONSTRAINT_VIOLATION, and what the write did before it can be undone'(trial) {
    const table = await trial.counters()
    const notes = new Notes()
    const rows = [3, 1, 4].map((key) => [key, 0])
    await rejectsWith(trial.write(table.insert(rows), notes), 'CONSTRAINT_VIOLATION')
    if (!table.info.transactional) await trial.commit((branch) => notes.undo(branch, table))
    assert.deepEqual(await trial.rows(table), counterRows)
  },

  async 'an insert of a row that is already there is never announced'(trial) {
    const table = await trial.counters()
    const notes = new Notes()
    await rejectsWith(trial.write(table.insert([[1, 10]]), notes), 'CONSTRAINT_VIOLATION')
    assert.deepEqual([...notes.intended, ...notes.recorded], [])
  },

  async 'a write may have more rows than one statement holds'(trial) {
    const table = await trial.table({ n: 'int' })
    const keys = Array.from({ length: 70_000 }, (_, index) => index + 1)
    const rows = keys.slice(-2000).map((key) => [key, 0])
    assert.equal((await trial.write(table.insert(rows))).count, rows.length)
    assert.equal((await trial.write(table.delete(keys))).count, rows.length)
  },

  async 'a journal undoes repeated changes, a changed key, and a row deleted and inserted again'(trial) {
    const table = await trial.counters()
    const notes = new Notes()
    await trial.commit(async (branch) => {
      for (let times = 0; times < 3; times++) await branch.write(table.update([1], 'n', 'add', 1), notes)
      await branch.write(table.update([1], table.key.name, 'set', 7), notes)
      await branch.write(table.delete([2]), notes)
      await branch.write(table.insert([[2, null]]), notes)
    })
    assert.deepEqual(await trial.rows(table), [
      [2, null],
      [7, 13],
    ])
    if (!table.info.transactional) assert.equal(notes.intended.length, notes.recorded.length)
    await trial.commit((branch) => notes.undo(branch, table))
    assert.deepEqual(await trial.rows(table), counterRows)
  },

  async 'a swap leaves a row alone that has changed since its image'(trial) {
    const table = await trial.table({ v: 'string' }, [[1, 'a']])
    const notes = new Notes()
    await trial.write(table.update([1], 'v', 'set', 'b'), notes)
    const { before, after, identity } = must(notes.recorded[0])
    const key = Object.fromEntries(identity.map((name) => [name, after?.[name] ?? null]))
    assert.deepEqual({ ...(await trial.commit((branch) => branch.image(table.info, key))) }, after)
    await trial.write(table.update([1], 'v', 'set', 'B'))
    for (const [expected, next] of [
      [after, before],
      [after, null],
      [null, before],
    ] as const) {
      assert.equal(await trial.commit((branch) => branch.swap(table.info, expected, next)), false)
    }
    assert.deepEqual(await trial.rows(table), [[1, 'B']])
    await trial.write(table.delete([1]))
    assert.equal(await trial.commit((branch) => branch.image(table.info, key)), null)
  },

  async 'a read-only source reads, also with locks, and refuses to write'(trial) {
    const table = await trial.counters()
    const source = trial.open({ readOnly: true })
    const locked = await trial.commit((branch) => trial.lock(branch, table, 1, { mode: 'share', wait: true }), source)
    assert.deepEqual(locked, [[1, 10]])
    await rejectsWith(
      trial.commit((branch) => branch.write(table.delete([1])), source),
      'READ_ONLY',
    )
    assert.deepEqual(await trial.rows(table, source), counterRows)
  },
}
