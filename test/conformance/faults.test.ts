/** The suite must fail an adapter that is wrong. Each fault here is laid over the SQLite adapter. */
import { expect, test } from 'vitest'
import { checks } from '../../src/conformance/index.ts'
import { always } from '../../src/values/filter.ts'
import { variants } from './harnesses.ts'

const overriding = (target, overrides) =>
  new Proxy(target, {
    get: (_, name) =>
      overrides[name] ?? (typeof target[name] === 'function' ? target[name].bind(target) : target[name]),
  })

const inBranches = (fault) => (source) => ({
  begin: async (options) => {
    const branch = await source.begin(options)
    return overriding(branch, fault(branch))
  },
})

const faults = {
  'filters: string values compare': (source) => ({
    grade: () => 'exact',
    compile: (select) => source.compile({ ...select, where: always }),
  }),
  'filters: patterns': (source) => ({
    grade: () => 'inexact',
    read: async (...call) => (await source.read(...call)).slice(1),
  }),
  'selects: int values sort': (source) => ({
    compile: (select) =>
      source.compile({ ...select, order: select.order?.map((key) => ({ ...key, nullsFirst: true })) }),
  }),
  'writes: a swap leaves': inBranches(() => ({ swap: async () => true })),
  'writes: a journal undoes': inBranches((branch) => ({ write: (write) => branch.write(write) })),
  'branches: a branch that rolls back': inBranches((branch) => ({ rollback: () => branch.commit() })),
  'branches: a snapshot': (source) => ({ snapshot: async () => overriding(source, { release: async () => {} }) }),
  'recovery: a branch cannot commit a key': inBranches(() => ({ mark: async () => {} })),
}

test.for(Object.keys(faults))('a planted fault fails the check "%s"', async (start) => {
  const harness = await variants.find(({ engine }) => engine === 'sqlite').open('sqlite')
  const open = (options) => {
    const source = harness.adapter.open(options)
    return overriding(source, faults[start](source))
  }
  const check = checks.find(({ name }) => name.startsWith(start))
  await expect(check.run({ ...harness, adapter: { open } })).rejects.toMatchObject({ code: 'ERR_ASSERTION' })
})
