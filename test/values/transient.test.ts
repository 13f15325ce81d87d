import fc from 'fast-check'
import { expect, test } from 'vitest'
import { TransientMap, TransientSet } from '../../src/runtime/collections.ts'

const members = Array.from({ length: 5 }, (_, id) => ({ id }))
const member = fc.constantFrom(...members)
const holds = (...parts) => fc.assert(fc.property(...parts), { seed: 7, numRuns: 300 })

test('a transient set behaves like a Set, also when it changes during an iteration', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('add', 'add', 'delete'), member))
  holds(steps, steps, (before, during) => {
    const history = (set) => {
      for (const [method, one] of before) set[method](one)
      const pending = [...during]
      const visited = []
      for (const one of set) {
        visited.push(one)
        for (const [method, other] of pending.splice(0, 2)) set[method](other)
      }
      return [visited, [...set], set.size, members.map((one) => [set.has(one), set.delete(one)])]
    }
    expect(history(new TransientSet())).toEqual(history(new Set()))
  })
})

test('a transient map behaves like a Map', () => {
  const keys = ['a', 'b', 1]
  holds(fc.array(fc.tuple(fc.constantFrom('set', 'delete'), fc.constantFrom(...keys), member)), (steps) => {
    const history = (map) => {
      for (const [method, key, value] of steps) map[method](key, value)
      return [[...map], map.size, keys.map((key) => map.get(key))]
    }
    expect(history(new TransientMap())).toEqual(history(new Map()))
  })
})
