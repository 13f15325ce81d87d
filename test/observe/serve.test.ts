import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { start } from '../support/command.ts'
import { createDatabase, has, scratchFolder } from '../support/databases.ts'
import { createTable } from '../support/tables.ts'

it.runIf(has('postgresNoPrepare'))(
  'serve logs its sources, their advice and their outages, as JSON lines',
  async () => {
    const folder = scratchFolder()
    const shop = await createDatabase('postgresNoPrepare')
    await createTable(shop, 'item', { id: 'integer primary key' }, [[1]])
    const config = {
      sources: { shop: { url: shop.url }, late: { url: 'sqlite:./late.db' } },
      entities: { item: { key: ['id'], fields: { id: 'int' }, from: { source: 'shop', table: 'item' } } },
    }
    writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(config))
    const server = await start(folder, ['serve', '--log-level', 'debug'])
    const lines = () =>
      server.output.stderr
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line))
    const logs = (fields) => expect.poll(lines, { timeout: 30_000 }).toContainEqual(expect.objectContaining(fields))

    await logs({ level: 'info', url: server.url })
    await logs({ source: 'shop', advice: expect.stringContaining('max_prepared_transactions') })
    await logs({ level: 'warn', source: 'late', msg: 'a source does not answer' })

    writeFileSync(join(folder, 'late.db'), '')
    await fetch(`${server.url}/readyz`)
    await logs({ level: 'info', source: 'late', msg: 'a source answers again' })

    await server.post('mutation { insert_item_one(object: { id: 42424242 }) { id } }', { 'x-request-id': 'adding' })
    await logs({ requestId: 'adding', transactionId: expect.any(String) })
    expect(server.output.stderr).not.toContain('42424242')
  },
)
