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
