/** A copy's source is replaced by its standby. */

import pg from 'pg'
import { describe, expect, test } from 'vitest'
import { createDatabase } from '../support/databases.ts'
import { withLog } from '../support/federation.ts'
import { canStart, startServer } from '../support/servers.ts'
import { createTable } from '../support/tables.ts'
import { byId } from '../writes/support.ts'
import { enter, soon } from './support.ts'

describe.runIf(canStart('postgres'))('a copy at a promoted standby', () => {
  test.each([
    ['current', 'has every write', false],
    ['stale', 'has missed a write', true],
  ])('is %s if it %s', async (state, _, lags) => {
    const primary = await startServer('postgres')
    const databases = { a: await createDatabase('postgres', primary.url), b: await createDatabase('sqlite') }
    for (const one of Object.values(databases))
      await createTable(one, 't', { id: 'int primary key', n: 'int' }, [[1, 0]])
    const from = { replicas: ['a', 'b'].map((name) => ({ name, source: name, table: 't' })) }
    const base = withLog({ entities: { t: { key: ['id'], fields: { id: 'int', n: 'int' }, from } } })
    const configAt = (url) => ({ ...base, sources: { a: { url }, b: { url: databases.b.url } } })
    const increment = async () => {
      const { update, federation } = await enter(configAt(databases.a.url))
      await update('t', { where: byId(1), _inc: { n: 1 } })
      await soon(async () => expect(await databases.a.sql('select * from entente_markers')).toHaveLength(1))
      await federation.close()
    }

    await increment()
    const standby = await startServer('postgres', { primary: primary.url })
    const url = Object.assign(new URL(databases.a.url), { host: new URL(standby.url).host }).href
    const admin = new pg.Client(url)
    await admin.connect()
    await admin.query('select pg_promote()').finally(() => admin.end())
    if (lags) await increment()

    const entity = await enter(configAt(url))
    expect(await entity.all('t', 'n')).toEqual([{ n: lags ? 2 : 1 }])
    expect(await entity.status('a')).toMatchObject({ state })
  })
})
