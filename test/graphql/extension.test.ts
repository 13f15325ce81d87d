/** What other parts of the product build on: the service apart from HTTP, its hooks, and added routes. */
import { buildSchema } from 'graphql'
import { describe, expect, it } from 'vitest'
import { createGraphqlService } from '../../src/graphql/service.ts'
import { createHandler } from '../../src/server/handler.ts'
import { serve } from '../../src/server/serve.ts'
import { atEnd } from '../support/databases.ts'
import { asAdmin, auth, bearer, openShop, send } from './shop.ts'

const shop = await openShop({ auth, access: { line: { clerk: { select: { fields: ['id'] } } } } })
const { engine, service } = shop.internals
const query = '{ line_by_pk(id: 1) { qty } }'

describe('the service', () => {
  it('explains a query, and runs it only to analyze it', async () => {
    expect(JSON.stringify((await service.explain({ query })).plan)).toContain('books')
    expect((await service.explain({ query })).sources.books?.statements ?? 0).toBe(0)
    expect((await service.explain({ query }, { analyze: true })).sources.books).toEqual({ statements: 1, rows: 1 })
    await expect(service.explain({ query: 'mutation { __typename }' })).rejects.toMatchObject({ code: 'BAD_INPUT' })
  })

  it("prints the admin's schema, or a role's", () => {
    const fieldsOf = (role?) => Object.keys(buildSchema(service.sdl(role)).getType('line').getFields())
    expect([fieldsOf(), fieldsOf('clerk')]).toEqual([['id', 'invoice_id', 'item', 'qty', 'invoice'], ['id']])
  })

  it('hands a @distributed query, and no other, to the planner that it was given', async () => {
    const asked = []
    const prepareDistributed = (value) => asked.push(value.select[0].as) && engine.queries.prepare(value)
    const distributing = createGraphqlService(engine, { prepareDistributed })
    await distributing.run({ query })
    expect(await distributing.run({ query: 'query @distributed { far: line_by_pk(id: 1) { qty } }' })).toEqual({
      data: { far: { qty: 2 } },
    })
    expect(asked).toEqual(['far'])
  })

  it('offers mutations, and no queries, to be forwarded', async () => {
    const forwarded = []
    const forward = (request, context) => forwarded.push(request.query) && service.execute(request, context)
    const follower = createGraphqlService(engine, { forward })
    const mutation = 'mutation { update_line_by_pk(pk_columns: { id: 2 }, _inc: { qty: 1 }) { qty } }'
    await follower.run({ query })
    expect(await follower.run({ query: mutation })).toEqual({ data: { update_line_by_pk: { qty: 6 } } })
    expect(forwarded).toEqual([mutation])
  })
})

describe('an added route', async () => {
  const routes = [
    {
      path: '/tools/*',
      async answer(exchange) {
        await exchange.admin()
        return { status: 200, type: 'text/plain', body: `${exchange.path} ${await exchange.body()}` }
      },
    },
    { path: '/broken', answer: () => Promise.reject(new Error('postgres://app:hunter2@db')) },
  ]
  const server = await serve(createHandler(engine, service, { routes }), { port: 0 })
  atEnd(() => server.close(0))

  it('obeys auth', async () => {
    const ask = (path, headers) => send(server.url + path, { body: 'hello', headers })
    expect((await ask('/tools/a/b?c', asAdmin)).text).toBe('/tools/a/b hello')
    expect((await ask('/tools', await bearer({ role: 'clerk' }))).status).toBe(403)
    expect((await ask('/tools', {})).status).toBe(401)
    expect((await ask('/toolshed', asAdmin)).status).toBe(404)
  })

  it('keeps the text of an unexpected error to itself', async () => {
    const { status, code, text } = await send(`${server.url}/broken`)
    expect([status, code, text.includes('hunter2')]).toEqual([500, 'INTERNAL', false])
  })

  it('is gone once the server has been given another handler', async () => {
    server.use(shop.handler)
    expect((await send(`${server.url}/broken`)).status).toBe(404)
  })
})
