import { describe, expect, test } from 'vitest'
import { assemble } from '../../src/storage/index.ts'
import { always } from '../../src/values/index.ts'

describe('assembling a row from its parts', () => {
  test.each(['union', 'merge'])('a %s does not ask the members without the row for each field', (kind) => {
    const fields = new Set(Array.from({ length: 20 }, (_, index) => ({ name: `field${index}`, type: 'int' })))
    const values = Object.fromEntries([...fields].map(({ name }, index) => [name, index]))
    let lookups = 0
    const others = Array.from({ length: 30 }, () => ({
      kind: 'part',
      where: always,
      get fields() {
        lookups++
        return fields
      },
    }))
    const holder = { kind: 'part', where: always, fields }
    const placement = { kind, where: always, fields, members: [...others, holder] }

    const assembled = assemble({} as never, placement as never, new Map([[holder, { values }]]) as never)

    expect(assembled?.row).toEqual(values)
    expect(lookups).toBeLessThanOrEqual(others.length)
  })
})
