/**
 * Whatever a source claims to do exactly must agree with the same work done on the values that it shows. Each
 * column is tried as several types, with an index and without. `SQL_RUNS` and `SQL_SEED` make a longer run.
 */
import fc from 'fast-check'
import { beforeAll, describe, expect, test } from 'vitest'
import { cellComparator, comparatorOf } from '../../src/values/compare.ts'
import { addDecimals } from '../../src/values/decimal.ts'
import { always, conditionTest, filterTest, literal, param } from '../../src/values/filter.ts'
import { BadValue, isNumeric } from '../../src/values/types.ts'
import { has } from '../support/databases.ts'
import { awkward, patterns, probes } from './awkward.ts'
import { bad, compare, matches, prepared, rising, shown, sqlEngines, tuples, within } from './support.ts'

const runs = Number(process.env.SQL_RUNS ?? 300)
const seed = Number(process.env.SQL_SEED ?? 1)
const rowCount = 60
/** Entente does not know these types, so the engine reads their text in its own way. */
const parsedByEngine = / (time|time\(1\)|int\[\]|set\(.*\)) as /
const isGood = (cell) => cell !== null && !(cell instanceof BadValue)

describe.each(sqlEngines.filter((engine) => has(engine)))('%s', { timeout: 60_000 + runs * 50 }, (engine) => {
  let database
  /** By table: every column as every type, with its cells by row id. */
  const views = { plain: [], indexed: [] }

  beforeAll(async () => {
    const { setup, columns: common, mariadb, mysql = [] } = awkward[engine]
    database = await prepared(engine, setup)
    const [{ version }] = mariadb ? await database.sql('select version() as version') : [{ version: '' }]
    const isMariadb = version.includes('MariaDB')
    const columns = [...common, ...(isMariadb ? mariadb : mysql)]
    const rows = Array.from(
      { length: rowCount },
      (_, id) => `(${id}, ${columns.map(([, values]) => values[id % (values.length + 1)] ?? 'null')})`,
    )
    for (const name of Object.keys(views)) {
      await database.sql(
        `create table ${name} (id integer primary key, ${columns.map(([type], index) => `c${index} ${type}`)})`,
      )
      await database.sql(`insert into ${name} values ${rows}`)
      for (const [index, [type]] of name === 'indexed' ? columns.entries() : []) {
        if (type === 'json' && engine !== 'sqlite' && !isMariadb) continue
        const prefix = engine === 'mysql' && /^(text|json|varchar\(1000)/.test(type) ? '(3)' : ''
        await database.sql(`create index by_c${index} on indexed (c${index}${prefix})`)
      }
      const { table, column } = await database.table(name)
      for (const [index, [declared, , types]] of columns.entries()) {
        for (const type of types) {
          const ref = column(`c${index}`, type)
          const cells = (await database.read({ from: table, output: [ref], order: [rising(column('id'))] })).flat()
          const values = [...new Set([...cells.filter(isGood), ...probes[type]])]
          const label = `${name}.c${index} ${declared} as ${type}`
          views[name].push({ table, id: column('id'), ref, cells, values, [fc.toStringMethod]: () => label, label })
        }
      }
    }
  }, 60_000)

  const ids = Array.from({ length: rowCount }, (_, id) => id)
  const everyView = () => [...views.plain, ...views.indexed]
  const anyView = (among = everyView()) => fc.noShrink(fc.noBias(fc.constantFrom(...among)))
  const holds = (...parts) => fc.assert(fc.asyncProperty(...parts), { seed, numRuns: runs, endOnFailure: true })
  const numerically = (rows) => rows.map(([id]) => id).sort((a, b) => a - b)

  function conditions(view) {
    const ref = { ...view.ref, [fc.toStringMethod]: () => view.label, view }
    const value = fc.constantFrom(...view.values)
    const op = fc.constantFrom('eq', 'neq', 'gt', 'gte', 'lt', 'lte')
    const comparison = fc.tuple(op, value).map((parts) => compare(ref, ...parts))
    const long = fc
      .array(value, { minLength: 1, maxLength: 4 })
      .map((some) => Array.from({ length: 1100 }, (_, index) => some[index % some.length]))
    const list = fc.oneof(
      { arbitrary: fc.array(value, { maxLength: 4 }), weight: 9 },
      { arbitrary: long, weight: view.values.some(({ length }) => length > 1000) ? 0 : 1 },
    )
    const pattern = fc.tuple(fc.constantFrom('like', 'ilike', 'regex'), fc.constantFrom(...patterns), fc.boolean())
    return fc.oneof(
      { arbitrary: comparison, weight: 5 },
      { arbitrary: fc.tuple(list, fc.boolean()).map((parts) => within(ref, ...parts)), weight: 3 },
      { arbitrary: fc.boolean().map((negated) => ({ kind: 'null', ref, negated })), weight: 1 },
      { arbitrary: pattern.map((parts) => matches(ref, ...parts)), weight: ref.type === 'string' ? 4 : 0 },
    )
  }

  const satisfying = (where) =>
    ids.filter(filterTest(where, (leaf) => (id) => conditionTest(leaf, [])(leaf.ref.view.cells[id])))

  async function expectFilter({ table, id }, where, expected) {
    const statement = database.compiled({ from: table, where, output: [id] })
    const found = numerically(await database.source.read(statement, []))
    const exact = database.source.grade(where) === 'exact'
    expect(exact ? found : found.filter((id) => expected.includes(id)), statement.text).toEqual(expected)
  }

  test('a condition finds the rows whose shown values satisfy it', () =>
    fc.assert(
      fc.asyncProperty(anyView().chain(conditions), (where) => expectFilter(where.ref.view, where, satisfying(where))),
      { seed, numRuns: runs * 5, endOnFailure: true },
    ))

  test('a junction of conditions is exact where it is graded so, and never loses a row', () => {
    const leaf = anyView(views.indexed).chain(conditions)
    const junction = (part) =>
      fc.record({ kind: fc.constantFrom('and', 'or'), filters: fc.array(part, { maxLength: 3 }) })
    return holds(junction(fc.oneof(leaf, junction(leaf))), (where) =>
      expectFilter(views.indexed[0], where, satisfying(where)),
    )
  })

  test('two conditions on one column hold together', () =>
    holds(
      anyView(views.indexed).chain((view) => fc.tuple(conditions(view), conditions(view))),
      (filters) => {
        const where = { kind: 'and', filters }
        return expectFilter(views.indexed[0], where, satisfying(where))
      },
    ))

  test('tuples match in all their columns at once', () =>
    holds(
      anyView(views.indexed),
      anyView(views.indexed),
      fc.array(fc.nat(rowCount - 1), { maxLength: 5 }),
      (a, b, picked) => {
        const wanted = picked.map((id) => [a.cells[id], b.cells[id]]).filter((pair) => pair.every(isGood))
        const expected = ids.filter((id) => wanted.some(([x, y]) => a.cells[id] === x && b.cells[id] === y))
        return expectFilter(a, tuples([a.ref, b.ref], wanted), expected)
      },
    ))

  test('every column can be part of a list of tuples', async () => {
    for (const view of views.indexed) {
      const picked = ids.filter((id) => id < 4 && isGood(view.cells[id]))
      await expectFilter(
        view,
        tuples(
          [view.ref, view.id],
          picked.map((id) => [view.cells[id], id]),
        ),
        picked,
      )
    }
  })

  test('a column of its own type is filtered and sorted at the source', () => {
    const own = views.plain.filter(
      ({ ref }) => ref.type === ref.table.info.columns.find(({ name }) => name === ref.name).type,
    )
    const refused = own.filter(({ table, ref, values }) => {
      const where = compare(ref, 'gt', values[0])
      return !database.compiled({ from: table, where, output: [ref], order: [rising(ref)], limit: literal(1) })
    })
    expect(refused.filter(({ ref }) => ref.type !== 'json').map(({ label }) => label.split(' ')[1])).toEqual(
      engine === 'mysql' ? ['text'] : [],
    )
  })

  test('rows sort as their shown values do', async () => {
    for (const [index, { table, id, ref, cells, label }] of everyView().entries()) {
      const direction = { descending: (index + seed) % 2 === 0, nullsFirst: (index + seed) % 3 === 0 }
      const select = { from: table, output: [id], order: [{ by: ref, ...direction }, rising(id)], limit: param(0) }
      if (!database.compiled(select)) continue
      const sound = (id) => !(cells[id] instanceof BadValue)
      const order = cellComparator(ref.type, direction)
      const expected = ids.filter(sound).sort((a, b) => order(cells[a], cells[b]))
      expect((await database.read(select, [rowCount])).flat().filter(sound), label).toEqual(expected)
    }
  })

  test('groups are those of the shown values', async () => {
    for (const { table, ref, cells, label } of everyView()) {
      const select = { from: table, groupBy: [ref], output: [ref, { fn: 'count' }] }
      if (!database.compiled(select)) continue
      const tally = (rows) =>
        rows.reduce(
          (counts, [cell, count]) => counts.set(shown(cell), (counts.get(shown(cell)) ?? 0) + Number(count)),
          new Map(),
        )
      const groups = await database.read(select)
      expect(tally(groups), label).toEqual(tally(cells.map((cell) => [cell, 1])))
      const good = groups.map(([cell]) => cell).filter(isGood)
      expect(new Set(good).size, label).toBe(good.length)
    }
  })

  test('aggregates are those of the shown values, and bad if one of them is', () =>
    holds(
      anyView(),
      fc.constantFrom('count', 'distinct', 'min', 'max', 'sum'),
      fc.uniqueArray(fc.nat(rowCount - 1), { maxLength: 6 }),
      async ({ table, id, ref, cells }, fn, picked) => {
        const aggregate = fn === 'distinct' ? { fn: 'count', column: ref, distinct: true } : { fn, column: ref }
        const select = { from: table, where: within(id, picked), groupBy: [], output: [aggregate] }
        const present = picked.map((id) => cells[id]).filter((cell) => cell !== null)
        if ((fn === 'sum' && !isNumeric(ref.type)) || !database.compiled(select)) return
        const [[found]] = await database.read(select)
        const sorted = present.filter(isGood).sort(comparatorOf(ref.type))
        if (fn === 'count') return void expect(found).toBe(String(present.length))
        if (fn === 'distinct')
          return void expect(found).toBe(String(new Set(present.map((cell) => cell.stored ?? cell).map(String)).size))
        if (sorted.length < present.length) return void expect(shown(found)).toBe(bad)
        if (fn !== 'sum' || sorted.length === 0)
          return void expect(found).toBe(sorted.at(fn === 'min' ? 0 : -1) ?? null)
        if (ref.type !== 'float') return void expect(found).toBe(sorted.map(String).reduce(addDecimals))
        const size = sorted.reduce((total, value) => total + Math.abs(value), 0)
        expect(Math.abs(found - sorted.reduce((total, value) => total + value))).toBeLessThanOrEqual(size * 1e-14)
      },
    ))

  const pairs = () =>
    anyView(views.plain).chain((outer) => {
      const alike = views.indexed.filter(({ ref }) => ref.type === outer.ref.type)
      const twin = alike.filter(({ ref }) => ref.name === outer.ref.name)
      return fc.tuple(fc.constant(outer), fc.oneof(anyView(twin), anyView(alike)))
    })
  const partners = (outer, inner, id) =>
    ids.filter((other) => isGood(outer.cells[id]) && inner.cells[other] === outer.cells[id])

  test('a join pairs the rows whose shown values are equal', () =>
    holds(pairs(), fc.constantFrom('inner', 'left'), async ([outer, inner], kind) => {
      const join = { kind, table: inner.table, on: [[outer.ref, inner.ref]], where: always }
      const select = {
        from: outer.table,
        joins: [join],
        output: [outer.id, inner.id],
        order: [rising(outer.id), rising(inner.id)],
      }
      if (!database.compiled(select)) return
      const expected = ids.flatMap((id) => {
        const found = partners(outer, inner, id)
        return (found.length === 0 && kind === 'left' ? [null] : found).map((other) => [id, other])
      })
      expect(await database.read(select)).toEqual(expected)
    }))

  test('a semijoin and an anti-join agree with the join', () =>
    holds(pairs(), fc.boolean(), fc.integer({ min: 1, max: 9 }), ([outer, inner], negated, end) => {
      const where = {
        kind: 'exists',
        negated,
        table: inner.table,
        on: [[outer.ref, inner.ref]],
        where: compare(inner.id, 'lt', end),
      }
      return expectFilter(
        outer,
        where,
        ids.filter((id) => partners(outer, inner, id).some((other) => other < end) !== negated),
      )
    }))

  test('a limit and an offset apply to each parent', async () => {
    for (const { table, id, ref, cells, label } of views.indexed) {
      const order = [{ by: id, descending: true, nullsFirst: true }]
      const select = { from: table, output: [id], per: [ref], order, limit: param(0), offset: literal(1) }
      if (!database.compiled(select)) continue
      const sound = (id) => !(cells[id] instanceof BadValue)
      const later = (id) => ids.filter((other) => other > id && cells[other] === cells[id]).length
      expect(numerically(await database.read(select, [2])).filter(sound), label).toEqual(
        ids.filter((id) => sound(id) && [1, 2].includes(later(id))),
      )
    }
  })

  test('a written value reads back the same and finds its row, or is refused', () =>
    holds(
      anyView(views.indexed.filter(({ label }) => !parsedByEngine.test(label))).chain((view) =>
        fc.tuple(fc.constant(view), fc.constantFrom(...view.values)),
      ),
      async ([{ table, id, ref }, value]) => {
        const outcome = await database
          .write({ kind: 'insert', table, columns: [id, ref], rows: [[-1, value]], returning: [] })
          .catch((error) => error)
        if (outcome instanceof Error)
          return void expect(outcome.code, outcome.message).toMatch(/BAD_INPUT|CONSTRAINT_VIOLATION/)
        const stored = () => database.read({ from: table, where: compare(id, 'eq', -1), output: [ref] })
        expect(await stored()).toEqual([[value]])

        await database.write({
          kind: 'delete',
          table,
          match: { columns: [id, ref], tuples: [[-1, value]] },
        })
        expect(await stored()).toEqual([])
      },
    ))
})
