import { setTimeout as sleep } from 'node:timers/promises'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { openReading } from './support/reading.ts'
import { createTable, range } from './support/tables.ts'

const tags = ['oak', 'OAK', 'oak ', 'óak', '', "o'ak", '$tag', '😀', '😁']
const shelf = { id: 'int', tag: 'string', owner: 'int' }
const book = { id: 'int', shelf_id: 'int?', price: 'numeric', pages: 'int' }
const shelves = range(18, (id) => ({ id, tag: tags[id % tags.length], owner: id % 2 }))
const bookOf = (id) => ({ id, shelf_id: id % 13 ? id % 17 : null, price: `${id % 9}.5`, pages: (id * 37) % 50 })

async function openLibrary(engine, books = range(120, bookOf), through = async (url) => url) {
  const [front, back] = [await createDatabase(engine), await createDatabase(engine)]
  await createTable(front, 'shelf', shelf, shelves, ['tag'])
  await createTable(back, 'book', book, books, ['shelf_id', 'price'])
  const reading = await openReading({
    sources: { front: { url: await through(front.url) }, back: { url: back.url } },
    entities: {
      shelf: {
        key: ['id'],
        fields: shelf,
        from: { source: 'front', table: 'shelf' },
        relations: { books: { many: 'book', on: { id: 'shelf_id' } } },
        access: { reader: { select: { where: { owner: { _eq: { $claim: 'owner' } } } } } },
      },
      book: {
        key: ['id'],
        fields: book,
        from: { source: 'back', table: 'book' },
        relations: { shelf: { one: 'shelf', on: { shelf_id: 'id' } } },
      },
    },
  })

  async function statementsOf(work) {
    const count = async () => {
      const { values } = await reading.engine.meters.registry
        .getSingleMetric('entente_statement_duration_seconds')
        .get()
      return values.reduce((sum, { metricName, value }) => sum + (metricName.endsWith('_count') ? value : 0), 0)
    }
    const before = await count()
    return { answers: await work(), statements: (await count()) - before }
  }

  /** Sends the requests at once until they share statements. Each time they must get the answers that they get alone. */
  async function share(requests) {
    const alone = await statementsOf(async () => {
      const answers = []
      for (const request of requests) answers.push(await request())
      return answers
    })
    const seen = []
    await vi.waitUntil(
      async () => {
        const { answers, statements } = await statementsOf(() => Promise.all(requests.map((request) => request())))
        seen.push(answers)
        return statements <= alone.statements / 2
      },
      { timeout: 25_000, interval: 5 },
    )
    for (const answers of seen) expect(answers).toEqual(alone.answers)
    return alone.answers
  }

  return { ...reading, front, share }
}

const byKey = 'query ($id: Int!) { shelf_by_pk(id: $id) { tag } }'
const ofShelf = 'query ($id: Int!) { book(where: { shelf_id: { _eq: $id } }, order_by: { id: asc }) { id } }'

const shapes = {
  'a key, repeated or missing': [byKey, (n) => ({ id: n % 21 })],
  'text that a collation would confuse': [
    'query ($tag: String!) { shelf(where: { tag: { _eq: $tag } }, order_by: { id: desc }) { id } }',
    (n) => ({ tag: tags[n % tags.length] }),
  ],
  'a decimal in several spellings': [
    'query ($price: numeric!) { book(where: { price: { _eq: $price } }, order_by: { id: asc }) { id } }',
    (n) => ({ price: `${n % 5}.5${'0'.repeat(n % 3)}` }),
  ],
  'lists of keys, with a limit': [
    'query ($ids: [Int!]!) { book(where: { id: { _in: $ids } }, order_by: { id: desc }, limit: 2) { id pages } }',
    (n) => ({ ids: [n, n + 1, n + 1, 2 * n, 500] }),
  ],
  'a second variable': [
    `query ($id: Int!, $pages: Int!) {
      book(where: { shelf_id: { _eq: $id }, pages: { _gt: $pages } }, order_by: { id: asc }) { id } }`,
    (n) => ({ id: n >> 1, pages: n % 2 ? 10 : 30 }),
  ],
  'relations, with the first rows of each': [
    `query ($id: Int!) { shelf_by_pk(id: $id) { id books(order_by: { pages: desc }, limit: 3) { id shelf { tag } } } }`,
    (n) => ({ id: n % 19 }),
  ],
}

describe.each(['postgres', 'mysql', 'sqlite', 'mongo'].filter((engine) => has(engine)))('on %s', (engine) => {
  let library
  beforeAll(async () => {
    library = await openLibrary(engine)
  })

  test.each(Object.keys(shapes))('requests share statements, and get their own answers: %s', async (name) => {
    const [query, variablesOf] = shapes[name]
    const answers = await library.share(range(24, (n) => () => library.data(query, variablesOf(n))))
    expect(new Set(answers.map((answer) => JSON.stringify(answer))).size).toBeGreaterThan(4)
  })

  test('callers with different claims see their own rows only', async () => {
    const ask = (id, owner) => library.respond(byKey, { id }, { caller: { role: 'reader', claims: { owner } } })
    const answers = await library.share(range(16, (n) => () => ask(1 + ((n % 4) >> 1), n % 2)))
    expect(answers.slice(0, 4).map(({ data }) => data.shelf_by_pk?.tag)).toEqual(['OAK', 'oak ', undefined, undefined])
  })
})

describe.runIf(has('postgres'))('a shared statement', () => {
  let library
  let proxy
  const askFor = (id, context?) => library.respond(byKey, { id }, context)
  const warm = () => library.share(range(8, (id) => () => askFor(id)))
  const tagsOf = (answers) => answers.map(({ data, errors }) => data?.shelf_by_pk.tag ?? errors[0].extensions.code)

  /** A federation of its own for each test, since a failure pauses the sharing. */
  async function openBehindProxy() {
    library = await openLibrary('postgres', [], async (url) => {
      proxy = await startProxy(url)
      return proxy.url
    })
    await warm()
  }

  test('goes on for the others when a caller hangs up, and is given up when it takes long', async () => {
    await openBehindProxy()
    const caller = new AbortController()
    proxy.hang()
    const answers = [askFor(1, { signal: caller.signal }), askFor(2), askFor(3)]
    await sleep(20)
    caller.abort()
    expect(tagsOf([await answers[0]])).toEqual(['TIMEOUT'])
    await sleep(400)
    proxy.heal()
    expect(tagsOf(await Promise.all(answers))).toEqual(['TIMEOUT', 'oak ', 'óak'])
  })

  test('takes no request that came after it was sent', async () => {
    await openBehindProxy()
    const answered = new Promise((resolve) => {
      proxy.intercept = (_, direction) => direction === 'sent' && void setImmediate(() => resolve(proxy.hang()))
    })
    const early = [askFor(1), askFor(2)]
    await answered
    proxy.intercept = undefined
    await library.front.sql(`update shelf set tag = 'elm' where id = 1`)
    const late = askFor(1)
    await sleep(10)
    proxy.heal()
    expect(tagsOf([await late])).toEqual(['elm'])
    await Promise.all(early)
  })

  test('fails all its requests when the source is gone', async () => {
    await openBehindProxy()
    proxy.cut()
    expect(new Set(tagsOf(await Promise.all(range(4, askFor))))).toEqual(new Set(['SOURCE_UNAVAILABLE']))
  })

  test('fails only the request whose key makes the source hang up', async () => {
    await openBehindProxy()
    proxy.intercept = (chunk, direction) => direction === 'sent' && chunk.includes('424242') && 'cut'
    const answers = await Promise.all([2, 424_242, 3].map((id) => askFor(id)))
    expect(tagsOf(answers)).toEqual(['oak ', 'SOURCE_UNAVAILABLE', 'óak'])
  })

  test('loses no rows where its keys together have more than one statement fetches', async () => {
    const books = range(24_000, (id) => ({ ...bookOf(id), shelf_id: id > 22_000 ? id : -(id % 11) }))
    const { share, data } = await openLibrary('postgres', books)
    await share(range(8, (n) => () => data(ofShelf, { id: 23_000 + n })))
    const answers = await Promise.all(range(11, (n) => data(ofShelf, { id: 1 - n })))
    expect(answers.map(({ book }) => book.length)).toEqual(range(11, () => 2000))
  })
})
