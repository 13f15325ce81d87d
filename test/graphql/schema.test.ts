import { expect, it } from 'vitest'
import { open } from '../support/federation.ts'
import { shopConfig } from './shop.ts'

const { config } = await shopConfig()

it('a first request may name any type, and leaves the printed schema as it was', async () => {
  const [asked, untouched] = [await open(config), await open(config)]
  const text = `query ($qty: Int_comparison_exp!) { line_aggregate(where: { qty: $qty }) { aggregate { max { ...most } } } }
    fragment most on line_max_fields { qty }`
  expect((await asked.data(text, { qty: { _lt: 9 } })).line_aggregate.aggregate.max).toEqual({ qty: 5 })
  expect(asked.internals.service.sdl()).toBe(untouched.internals.service.sdl())
})

it('a first request that misspells a type is told the nearest', async () => {
  const { errors } = await (await open(config)).graphql('{ line { ...most } } fragment most on line_max_field { qty }')
  expect(errors[0].message).toContain('line_max_fields')
})
