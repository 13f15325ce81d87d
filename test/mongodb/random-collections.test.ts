/**
 * Random collections, altered and written by their owner between requests. A mutation that fails leaves every byte as
 * it was, and one that succeeds leaves what the same commands leave in a copy of the collection.
 */
import { Decimal128, Double, Int32, Long, ObjectId } from 'mongodb'
import { expect, test } from 'vitest'
import { randomFrom } from '../differential/support/random.ts'
import { createDatabase, has } from '../support/databases.ts'
import { array, document, dump, fieldsOf, oddValues, rawCommand, store } from './bson.ts'
import { entityOf, openWithLedger } from './support.ts'

const steps = Number(process.env.MONGO_STEPS ?? 80)
const seed = Number(process.env.SEED ?? 1)

const item = entityOf('items', ['k'], { k: 'int', n: 'int', s: 'string', city: ['string', 'home.city'], refs: 'json' })
const numberTypes = {
  int: (n) => new Int32(n),
  long: (n) => Long.fromInt(n),
  double: (n) => new Double(n),
  decimal: (n) => Decimal128.fromString(String(n)),
}
const texts = ['oak', 'OAK', 'ash', 'Ash', 'elm', 'fir', 'yew', '$s', '']
const oddNames = ['x', 'y', '7', '0', 'a.b', '$price', '__proto__', 'toBSON', '']
const caseless = { locale: 'en', strength: 2 }
const validators = [
  { n: { $gte: 3 } },
  { s: { $ne: 'oak' } },
  { $jsonSchema: { required: ['s'] } },
  { $jsonSchema: { maxProperties: 7 } },
  {},
]
const indexes = [
  [{ k: 1 }, { unique: true }],
  [
    { s: 1, n: 1 },
    { unique: true, collation: caseless },
  ],
  [{ n: 1 }, { unique: true, partialFilterExpression: { n: { $gt: 6 } } }],
  [{ 'home.city': 1 }, { sparse: true }],
  [{ never: 1 }, { expireAfterSeconds: 1 }],
]

/** An empty timestamp gets to the top level only by `$set`, which takes plain names. */
const isStorable = ([name, value]) => value !== oddValues.emptyTimestamp || /^\w+$/.test(name)

/** The application that owns the collection. The document with `k` 0 stays, so that each field has a usual type. */
class Owner {
  keys = 0
  numberType = 'int'
  /** Whether a mutation may be refused for what the collection is or holds. */
  constrained = false
  readOnly = false

  constructor(random, { url, db }) {
    Object.assign(this, { random, url, db, items: db.collection('items') })
  }

  number = (n) => numberTypes[this.numberType](n)
  objectId = () => ObjectId.createFromTime(this.random.between(1, 1000))

  value(depth) {
    const { random } = this
    return random.weighted(
      [4, () => random.pick(Object.values(oddValues))],
      [depth > 0, () => array(random.times(0, 3, () => this.value(depth - 1)))],
      [depth > 0, () => document(random.some(oddNames, 0, 3).map((name) => [name, this.value(depth - 1)]))],
    )
  }

  newDocument(k = ++this.keys) {
    const { random } = this
    const id = random.pick([k, `id${k}`, Long.fromInt(k), new Date(k), ObjectId.createFromTime(k), { 2: k, b: 1 }])
    const optional = [
      ['s', random.pick(texts)],
      [
        'home',
        document([
          ['1', this.value(1)],
          ['city', random.pick(texts)],
        ]),
      ],
    ]
    const fields = [
      ['k', k],
      ['n', this.number(random.between(0, 9))],
      ['refs', random.times(1, 2, this.objectId)],
      ...random.some(optional, k === 0 ? 2 : 1, 2),
      ...random
        .some(oddNames, 0, 3)
        .map((name) => [name, this.value(3)])
        .filter(isStorable),
      ...(k > 0 && random.chance(0.03)
        ? [
            ['twice', 1],
            ['twice', 2],
          ]
        : []),
    ]
    return [['_id', id], ...random.some(fields, fields.length)]
  }

  async replace() {
    const { random, db } = this
    const options = random.weighted(
      [5, () => ({})],
      [2, () => ({ collation: caseless })],
      [2, () => ({ clusteredIndex: { key: { _id: 1 }, unique: true } })],
      [1, () => ({ capped: true, size: 2 ** 20 })],
    )
    const name = random.pick(['items', 'next'])
    await db.dropCollection(name)
    await db.createCollection(name, options)
    await store(this.url, name, [this.newDocument(0), ...random.times(2, 6, () => this.newDocument())])
    if (name !== 'items') await db.renameCollection(name, 'items', { dropTarget: true })
    Object.assign(this, { constrained: false, readOnly: Boolean(options.capped) })
  }

  async validate() {
    const { random } = this
    await this.db.command({
      collMod: 'items',
      validator: random.pick(validators),
      validationLevel: random.pick(['strict', 'moderate']),
      validationAction: random.pick(['error', 'error', 'warn']),
    })
    this.constrained = true
  }

  async retype() {
    this.numberType = this.random.pick(Object.keys(numberTypes))
    for (const { k, n } of await this.items.find({}, { projection: { _id: 0, k: 1, n: 1 } }).toArray()) {
      await this.items.updateOne(
        { k },
        { $set: { n: this.number(Number(String(n))) } },
        { bypassDocumentValidation: true },
      )
    }
  }

  async act() {
    const { random, items } = this
    const someKey = { k: random.between(Math.max(1, this.keys - 8), this.keys) }
    const setOdd = () => {
      const statement = document([
        ['q', someKey],
        ['u', document([['$set', document([['y', this.value(2)]])]])],
      ])
      return rawCommand(this.url, [
        ['update', 'items'],
        ['updates', array([statement])],
        ['bypassDocumentValidation', true],
      ])
    }
    const index = () => {
      this.constrained = true
      return items.createIndex(...random.pick(indexes))
    }
    if (this.readOnly) return random.chance(0.6) && this.replace()
    const done = random.weighted(
      [6, () => undefined],
      [4, () => store(this.url, 'items', [this.newDocument()])],
      [2, setOdd],
      [1, () => items.deleteOne(someKey)],
      [1, () => this.validate()],
      [1, index],
      [0.5, () => items.dropIndexes()],
      [1, () => this.retype()],
      [1, () => this.replace()],
    )
    await done?.catch((error) => {
      if (error.code !== 11000) throw error
    })
  }
}

/** One field of a mutation, and a function that makes the same change in `copy`. */
function drawChange(owner, alias, keys) {
  const { random } = owner
  const chosen = random.some(keys, 1, 3)
  const [where, filter] = [`where: {k: {_in: [${chosen}]}}`, { k: { $in: chosen } }]
  const update = (change, direct) => [
    `${alias}: update_item(${where}, ${change}) { affected_rows }`,
    (copy) => copy.updateMany(filter, direct),
  ]
  const [n, s, refs] = [random.between(0, 9), random.pick(texts), random.times(1, 3, owner.objectId)]
  const insert = () => {
    const k = ++owner.keys
    keys.push(k)
    return [
      `${alias}: insert_item_one(object: {k: ${k}, n: ${n}, s: "${s}", city: "${s}", refs: ${JSON.stringify(refs)}}) { k }`,
      async (copy) => {
        const { _id } = (await owner.items.findOne({ k }, { projection: { _id: 1 } })) ?? {}
        await copy.insertOne({ _id, k, n: owner.number(n), s, home: { city: s }, refs })
      },
    ]
  }
  return random.weighted(
    [2, insert],
    [2, () => update('_inc: {n: 1}', { $inc: { n: 1 } })],
    [1, () => update(`_set: {n: ${n}}`, { $set: { n: owner.number(n) } })],
    [1, () => update(`_set: {s: "${s}"}`, { $set: { s } })],
    [1, () => update(`_set: {city: "${s}"}`, { $set: { 'home.city': s } })],
    [1, () => update(`_set: {refs: ${JSON.stringify(refs)}}`, { $set: { refs } })],
    [2, () => [`${alias}: delete_item(${where}) { affected_rows }`, (copy) => copy.deleteMany(filter)]],
  )
}

/** Whether the collection or one of its documents gives cause for the error. */
function isJustified({ code, message }, owner, before) {
  if (/two fields/.test(message)) return before.some((bytes) => bytes.includes(Buffer.from('twice').toString('hex')))
  if (code === 'CONSTRAINT_VIOLATION') return owner.constrained && message.includes('source shop')
  return owner.readOnly && (code === 'READ_ONLY' || code === 'NOT_UNDOABLE')
}

for (const engine of ['mongo', 'mongoStandalone']) {
  const name = `mutations of random collections on ${engine} are made exactly or not at all`
  test.runIf(has(engine, 'postgresNoPrepare'))(name, { timeout: 60_000 + steps * 1000 }, async () => {
    const random = randomFrom(seed)
    const { url, db } = await createDatabase(engine)
    const owner = new Owner(random, { url, db })
    await owner.replace()
    const federation = await openWithLedger(url, { item })
    const copy = db.collection('copy')
    const outcomes = { committed: 0, failedLast: 0, refused: 0 }
    for (let step = 0; step < steps; step++) {
      await owner.act()
      const before = await dump(db, 'items')
      const keys = (await owner.items.distinct('k')).filter((k) => k > 0).sort((a, b) => a - b)
      const changes = random.times(1, 3, (at) => drawChange(owner, `m${at}`, keys))
      const fields = changes.map(([field]) => field).join(' ')
      const error = await random.weighted(
        // Whether a null is stored or left out depends on the sample, so it is only ever undone.
        [1, () => federation.failingLast(`${fields} update_item(where: {}, _set: {s: null}) { affected_rows }`)],
        [3, () => federation.failingLast(fields)],
        [
          2,
          () =>
            federation.withLedger(fields).then(
              () => null,
              (error) => error,
            ),
        ],
        [
          2,
          () =>
            federation.data(`mutation { ${fields} }`).then(
              () => null,
              (error) => error,
            ),
        ],
      )
      const context = `SEED=${seed}, step ${step}: ${fields}: ${error?.code} ${error?.message}`
      if (error) {
        const failedLast = error.code === 'CONSTRAINT_VIOLATION' && error.message.includes('source ledger')
        expect(failedLast || isJustified(error, owner, before), context).toBe(true)
        expect(await dump(db, 'items'), context).toEqual(before)
        outcomes[failedLast ? 'failedLast' : 'refused']++
        continue
      }
      await copy.deleteMany({})
      await store(
        url,
        'copy',
        before.map((bytes) => fieldsOf(Buffer.from(bytes, 'hex'))),
      )
      for (const [, direct] of changes) await direct(copy)
      expect(await dump(db, 'items'), context).toEqual(await dump(db, 'copy'))
      outcomes.committed++
    }
    const { undos } = federation.internals.engine.coordinator.counters
    if (process.env.SHOW_FIGURES) console.log(engine, { steps, ...outcomes, undos })
    expect(Math.min(outcomes.committed, outcomes.failedLast, undos)).toBeGreaterThan(steps / 6)
  })
}
