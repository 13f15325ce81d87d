import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { run } from '../support/command.ts'
import { has, scratchFolder } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { fakeTrino } from './fake.ts'
import { createShop, questions } from './shop.ts'

// The golden files are MariaDB's.
const hasServers = has('postgres', 'mysql', 'mongo') && process.env.ENTENTE_TEST_MYSQL !== '8'

describe.runIf(hasServers)('what is sent to Trino', () => {
  let shop
  let trino
  let federation
  beforeAll(async () => {
    shop = await createShop()
    trino = await fakeTrino()
    federation = await open({ ...shop.config, analytics: { trino: trino.url, catalogs: { north: 'north_pg' } } })
  })
  const lasting = (text) => text.replace(/test_[0-9a-f]{12}/g, 'shop')
  const failure = async (text) => (await federation.graphql(text)).errors[0]

  test('is one statement, which explain shows', async () => {
    const statements = []
    for (const [name, body] of Object.entries(questions)) {
      const { plan } = await federation.internals.service.explain({ query: `query @distributed { ${body} }` })
      statements.push(
        [`-- ${name}`, ...plan.skipped.map((fragment) => `-- skipped ${fragment}`), `${plan.statement};\n`].join('\n'),
      )
    }
    await expect(lasting(statements.join('\n'))).toMatchFileSnapshot('golden/queries.sql')
  })

  test("holds the role's row filter, with each caller's own claim as a value", async () => {
    trino.answer(() => ({}))
    for (const state of ['MEX', "' or ''='"]) {
      await federation.graphql(
        'query @distributed { customer { name } }',
        {},
        { caller: { role: 'clerk', claims: { state } } },
      )
    }
    expect(trino.requests.map(({ body }) => /"state".* = (.*)\)/.exec(body)[1])).toEqual(["'MEX'", "''' or ''''='''"])
  })

  test.each([
    ['query @distributed { filed { id } }', 'the source local is a SQLite file'],
    [
      'query @distributed { shouted { name } }',
      'a converter is written as a function (source north, table colour, column name)',
    ],
    ['query @distributed { timed { name } }', "MySQL's TIME (source south, table stamp, column lasting)"],
    ['mutation @distributed { delete_invoice(where: {}) { affected_rows } }', /@distributed.*mutation/i],
    ['query @distributed { reading(where: { notes: { _eq: 1 } }) { id } }', 'the JSON field notes'],
    ['query @distributed { customer(where: { name: { _regex: "\\\\bx" } }) { id } }', 'may mean something else'],
    ['query @distributed { customer(where: { name: { _regex: "(?i)x" } }) { id } }', 'may mean something else'],
    [`query @distributed { invoice(where: { total: { _lt: "${'9'.repeat(39)}" } }) { id } }`, 'more than 38 digits'],
  ])('is nothing for %s', async (text, reason) => {
    trino.answer(() => ({}))
    const { message, extensions } = await failure(text)
    expect(message).toMatch(reason)
    expect(extensions.code).toBe('BAD_INPUT')
    expect(trino.requests).toEqual([])
  })

  test('may leave out a field that Trino cannot read', async () => {
    trino.answer(() => ({ data: [[0, 0, ['1']]] }))
    expect(await federation.data('query @distributed { shouted { id } }')).toEqual({ shouted: [{ id: 1 }] })
  })

  test('a local query that passes the memory budget points to @distributed', async () => {
    const limits = { memoryBytes: 300 }
    const text = '{ customer_aggregate(where: { invoices: { total: { _gt: "0" } } }) { aggregate { count } } }'
    const [ready, unready] = [
      await open({ ...shop.config, limits, analytics: { trino: trino.url } }),
      await open({ ...shop.config, limits }),
    ]
    await expect(ready.data(text)).rejects.toThrow(/limits.memoryBytes.*`query @distributed` would run it on Trino$/)
    await expect(unready.data(text)).rejects.toThrow(/@distributed.*analytics.trino/)
  })

  describe('the command', () => {
    const folder = scratchFolder()
    const write = (config) =>
      writeFileSync(join(folder, 'federation.config.json'), JSON.stringify({ name: 'test', ...config }))

    test('prints a view of each entity that Trino can read, and names the others', async () => {
      const { shouted, timed, ...entities } = shop.config.entities
      write({ ...shop.config, entities })
      const { code, stdout, stderr } = await run(folder, ['trino', 'views'])
      expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringMatching(/^filed is left out.*SQLite.*\n$/) })
      await expect(lasting(stdout)).toMatchFileSnapshot('golden/views.sql')
    })

    test('fails if Trino can read nothing', async () => {
      write({ sources: { local: shop.config.sources.local }, entities: { filed: shop.config.entities.filed } })
      expect(await run(folder, ['trino', 'views'])).toMatchObject({
        code: 1,
        stdout: '',
        stderr: expect.stringMatching(/SQLite/),
      })
      expect(await run(folder, ['trino', 'catalogs'])).toMatchObject({
        code: 1,
        stdout: expect.stringMatching(/no connector/),
      })
    })

    test('writes catalog files without passwords', async () => {
      const { shouted, ...entities } = shop.config.entities
      const sources = {
        ...shop.config.sources,
        Typed: { url: 'postgres://app:hunter2@127.0.0.1:1/shop?sslmode=require&application_name=x' },
        named: { url: `postgres://app:\${SECRET}@127.0.0.1:1/shop` },
        optional: { url: 'postgres://127.0.0.1:1/shop?user=app&password=hunter2' },
        documents: { url: 'mongodb://app:hunter2@127.0.0.1:1,127.0.0.1:2/shop?replicaSet=rs' },
      }
      write({ sources, entities, analytics: { trino: trino.url, catalogs: { north: 'north_pg' } } })
      const { code, stdout } = await run(folder, ['trino', 'catalogs', '--out', '.', '--json'], { SECRET: 'hunter2' })
      const { catalogs } = JSON.parse(stdout)
      const texts = catalogs.flatMap(({ source, files, notes }) => [
        `# ${[source, ...notes].join('\n# ')}`,
        ...files.map((file) => `# ${file}\n${readFileSync(join(folder, file), 'utf8')}`),
      ])
      const ofAnyServer = lasting(texts.join('\n'))
        .replace(
          /^connection-user=(?!app).*\n|^connection-password=.*(?:NORTH_PG|SOUTH).*\n|^# .*(?:NORTH_PG|SOUTH)_PASSWORD.*\n/gm,
          '',
        )
        .replace(/\/\/(?!app:|127.0.0.1:1\/)\S*/g, '//server')
      expect(code).toBe(0)
      expect(texts.join()).not.toContain('hunter2')
      await expect(ofAnyServer).toMatchFileSnapshot('golden/catalogs.txt')
    })
  })
})
