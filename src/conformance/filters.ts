import assert from 'node:assert/strict'
import type { LocalFilter } from '../source/index.ts'
import {
  always,
  and,
  equals,
  literal,
  never,
  or,
  type Params,
  param,
  type TypeName,
  typeNames,
} from '../values/index.ts'
import { assertSelect } from './reference.ts'
import { extremes, numbered, samples } from './samples.ts'
import type { TestTable } from './table.ts'
import type { Checks, Trial } from './trial.ts'

const assertFilter = ({ source }: Trial, table: TestTable, where: LocalFilter, runs?: readonly Params[]) =>
  assertSelect(source, [table], { from: table.ref, where, output: [table.key] }, runs)

const each = (values: readonly unknown[]): Params[] => values.map((value) => [value])

async function comparisons(trial: Trial, type: TypeName): Promise<void> {
  const table = await trial.table({ v: type }, numbered(samples[type]))
  const ref = table.column('v')
  const values = [...samples[type], ...extremes[type]]
  for (const op of ['eq', 'neq', 'gt', 'gte', 'lt', 'lte'] as const) {
    await assertFilter(trial, table, { kind: 'compare', ref, op, operand: param(0) }, each([...values, null]))
  }
  const lists = [[], values, ...[0, 1, 2].map((skip) => values.filter((_, index) => index % 3 === skip))]
  for (const negated of [false, true]) {
    await assertFilter(trial, table, { kind: 'in', ref, negated, operand: param(0) }, each(lists))
    await assertFilter(trial, table, { kind: 'null', ref, negated })
  }
}

const likePatterns = ['', '%', '_', 'oak', 'OAK', 'o%', '%k', 'o_k', 'o\\_k', '\\%', '\\\\', 'ÓAK', '%a%', 'oak_', '$%']
const patterns = {
  like: [...likePatterns, '.*', '[a-z]%', '?', "%'%"],
  ilike: [...likePatterns, 'i', 'İ', 'ss', 'ẞ'],
  regex: ['', '^oak$', '^.$', 'a', '(?i)^OAK', '^\\w+$', '\\d', '[😀-😁]', 'k\\b'],
}

export const filterChecks: Checks = {
  ...Object.fromEntries(
    typeNames.map((type) => [`${type} values compare as Entente compares them`, (t: Trial) => comparisons(t, type)]),
  ),

  async 'patterns match as Entente matches them'(trial) {
    const table = await trial.table({ v: 'string' }, numbered(samples.string))
    for (const syntax of ['like', 'ilike', 'regex'] as const) {
      for (const negated of [false, true]) {
        const where = { kind: 'match', ref: table.column('v'), syntax, negated, operand: param<string>(0) } as const
        await assertFilter(trial, table, where, each(patterns[syntax]))
      }
    }
  },

  async 'junctions and tuples keep each matching row'(trial) {
    const pairs = [1, 2, null].flatMap((n) => ['a', 'A', 'a ', null].map((label) => [n, label]))
    const table = await trial.table(
      { n: 'int', label: 'string' },
      pairs.map((pair, index) => [index + 1, ...pair]),
    )
    const [n, label] = [table.column('n'), table.column('label')]
    const regex = { kind: 'match', ref: label, syntax: 'regex', negated: false, operand: literal('^a') } as const
    const leaves: LocalFilter[] = [always, never, equals(n, 1), equals(label, 'a'), equals(label, null), regex]
    for (const [index, a] of leaves.entries()) {
      for (const b of leaves.slice(index)) {
        await assertFilter(trial, table, and([a, b]))
        await assertFilter(trial, table, and([or([a, b]), or([equals(n, 1), equals(n, null)])]))
      }
    }
    const few = [
      [1, 'a'],
      [2, 'A'],
    ]
    const many = [...few, ...Array.from({ length: 500 }, (_, index) => [index + 3, 'a '])]
    await assertFilter(trial, table, { kind: 'tuples', columns: [n, label], operand: param(0) }, each([[], few, many]))
  },

  async 'a list may be as long as the source says'(trial) {
    const table = await trial.counters()
    const keys = Array.from({ length: Math.min(trial.source.listLengthMax, 100_000) }, (_, index) => index + 2)
    await assertFilter(trial, table, { kind: 'in', ref: table.key, negated: false, operand: param(0) }, [[keys]])
    const tuples = keys.map((key) => [key, key * 10])
    await assertFilter(trial, table, { kind: 'tuples', columns: table.columns, operand: param(0) }, [[tuples]])
  },

  async 'a lookup by key is exact, and its text shows no value'(trial) {
    const { ref, key } = await trial.counters()
    const where = { kind: 'compare', ref: key, op: 'eq', operand: param(0) } as const
    assert.equal(trial.source.grade(where), 'exact')
    const statement = trial.source.compile({ from: ref, where, output: [key] })
    assert(statement)
    await trial.source.read(statement, [987654321])
    assert.doesNotMatch(statement.text, /987654321/)
  },
}
