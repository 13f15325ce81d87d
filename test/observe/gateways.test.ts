import Fastify from 'fastify'
import { expect, it } from 'vitest'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createTable } from '../support/tables.ts'

async function inFastify({ handler }) {
  const app = Fastify().all('/metrics', handler).all('/console/*', handler)
  atEnd(() => app.close())
  return app.listen({ port: 0, host: '127.0.0.1' })
}

it.runIf(has('postgres'))("a follower has its own metrics, and shows the coordinator's transactions", async () => {
  const [shop, log] = await Promise.all([createDatabase('postgres'), createDatabase('postgres')])
  await createTable(shop, 'item', { id: 'integer primary key' })
  const config = {
    sources: { shop: { url: shop.url } },
    entities: { item: { key: ['id'], fields: { id: 'int' }, from: { source: 'shop', table: 'item' } } },
    transactions: { log: log.url },
  }
  const [coordinator, follower] = [await open(config), await open(config)]
  const urls = await Promise.all([coordinator, follower].map(inFastify))
  await follower.data('mutation { insert_item_one(object: { id: 1 }) { id } }')

  const pages = await Promise.all(urls.map(async (url) => (await fetch(`${url}/metrics`)).text()))
  const atEach = (name) => pages.map((page) => Number(page.split(`\nentente_${name} `)[1]?.split('\n')[0]))
  expect(atEach('coordinator')).toEqual([1, 0])
  expect(atEach('commits_total{protocol="one-phase"}')).toEqual([1, 0])
  expect(atEach('request_duration_seconds_count{operation="mutation"}')).toEqual([1, 1])

  const asking = { method: 'POST', headers: { 'content-type': 'application/json' }, body: '{}' }
  const seen = await coordinator.transaction(async () => (await fetch(`${urls[1]}/console/activity`, asking)).json())
  expect(seen.result.transactions).toHaveLength(1)
})
