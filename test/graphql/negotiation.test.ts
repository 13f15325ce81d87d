import { expect, it } from 'vitest'
import { openShop } from './shop.ts'

const { post, data } = await openShop()

it.each(['text/event-stream', 'multipart/mixed', 'application/json; charset=latin1', 'application/xml'])(
  'refuses a mutation before it runs, if the client accepts only %s',
  async (accept) => {
    const refused = await post('mutation { delete_line(where: {}) { affected_rows } }', undefined, { accept })
    expect(refused).toMatchObject({ status: 406, code: 'BAD_INPUT' })
    expect((await data('{ line { id } }')).line).toHaveLength(4)
  },
)

it.each(['application/json', 'application/graphql-response+json'])('answers in %s if asked to', async (accept) => {
  for (const _ of ['through Yoga', 'on the fast path']) {
    const { headers } = await post(`{ line { id } } # ${accept}`, undefined, { accept })
    expect(headers['content-type']).toBe(`${accept}; charset=utf-8`)
  }
})
