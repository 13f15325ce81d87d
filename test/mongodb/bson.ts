/** BSON built and sent byte by byte, because the driver cannot write many values that a server may hold. */
import { once } from 'node:events'
import { connect } from 'node:net'
import { BSON, Timestamp } from 'mongodb'

const hex = (digits) => Buffer.from(digits, 'hex')
const name = (text) => Buffer.from(`${text}\0`)

function int32(number) {
  const bytes = Buffer.alloc(4)
  bytes.writeInt32LE(number)
  return bytes
}

const sized = (...parts) => Buffer.concat([int32(4 + Buffer.concat(parts).length), ...parts])
const text = (bytes) => Buffer.concat([int32(Buffer.from(bytes).length + 1), Buffer.from(bytes), hex('00')])
const binary = (subtype, bytes) => Buffer.concat([int32(bytes.length), Buffer.of(subtype), bytes])

class Raw {
  constructor(type, ...parts) {
    Object.assign(this, { type, bytes: Buffer.concat(parts) })
  }
}

function rawOf(value) {
  if (value instanceof Raw) return value
  const wrapped = Buffer.from(BSON.serialize({ '': value }))
  return new Raw(wrapped[4], wrapped.subarray(6, -1))
}

/** From `[name, value]` pairs, whose values are the driver's or from this module. */
export function document(fields, type = 3) {
  const elements = fields.flatMap(([key, value]) => [Buffer.of(rawOf(value).type), name(key), rawOf(value).bytes])
  return new Raw(type, sized(...elements, hex('00')))
}

export const array = (values) => document([...values.entries()], 4)

/** Every BSON type, with the values of each that are hardest to keep. */
export const oddValues = {
  wholeDouble: new BSON.Double(2),
  minusZero: new Raw(1, hex('0000000000000080')),
  nanWithPayload: new Raw(1, hex('efbe00000000f8ff')),
  signallingNan: new Raw(1, hex('010000000000f07f')),
  textWithNul: 'a\0b',
  textWithByteOrderMark: '\ufeffa',
  brokenText: new Raw(2, text(hex('61ff62'))),
  integerNames: document([
    ['b', 1],
    ['10', 2],
    ['2', 3],
  ]),
  operatorNames: document([
    ['$oid', 'no id'],
    ['a.b', 1],
    ['__proto__', document([['toBSON', 1]])],
    ['_bsontype', 'Long'],
    ['', null],
  ]),
  reference: document([
    ['$ref', 'fs.files'],
    ['$id', BSON.Long.fromInt(7)],
  ]),
  reversedReference: document([
    ['$id', 1],
    ['$ref', 'items'],
  ]),
  emptyArray: [],
  oldBinary: new Raw(5, binary(2, Buffer.concat([int32(1), hex('ff')]))),
  oldUuid: new Raw(5, binary(3, Buffer.alloc(16, 1))),
  shortUuid: new Raw(5, binary(4, hex('0102'))),
  ciphertext: new Raw(5, binary(6, Buffer.alloc(20, 2))),
  vector: new Raw(5, binary(9, hex('270001'))),
  undefined: new Raw(6),
  objectId: new BSON.ObjectId('07'.repeat(12)),
  boolean: false,
  latestDate: new Raw(9, hex('ffffffffffffff7f')),
  earliestDate: new Raw(9, hex('0000000000000080')),
  year20000: new Date('+020000-01-01T00:00:00Z'),
  null: null,
  regex: new BSON.BSONRegExp('a/b', 'imsux'),
  unsortedRegexFlags: new Raw(11, name('a'), name('xi')),
  unknownRegexFlags: new Raw(11, name('a'), name('g')),
  pointer: new Raw(12, text('shop.items'), Buffer.alloc(12, 3)),
  code: new BSON.Code('f()'),
  symbol: new BSON.BSONSymbol('sym'),
  codeWithScope: new Raw(
    15,
    sized(
      text('f()'),
      document([
        ['b', new Raw(6)],
        ['1', BSON.Long.ONE],
      ]).bytes,
    ),
  ),
  timestamp: new Timestamp({ t: 5, i: 1 }),
  emptyTimestamp: new Timestamp({ t: 0, i: 0 }),
  smallLong: BSON.Long.ONE,
  paddedDecimal: BSON.Decimal128.fromString('1.500'),
  decimalNanWithPayload: new Raw(19, hex('1200000000000000000000000000007e')),
  minKey: new BSON.MinKey(),
  maxKey: new BSON.MaxKey(),
}

/** Sends one command to a server that checks no privileges, and answers its reply. */
export async function rawCommand(url, fields) {
  const { hostname, port, pathname } = new URL(url)
  const body = document([...fields, ['$db', pathname.slice(1)]]).bytes
  const opMsg = 2013
  const socket = connect({ host: hostname, port: Number(port) })
  socket.write(sized(int32(1), int32(0), int32(opMsg), int32(0), hex('00'), body))
  let answer = Buffer.alloc(0)
  while (answer.length < 4 || answer.length < answer.readInt32LE()) {
    answer = Buffer.concat([answer, ...(await once(socket, 'data'))])
  }
  socket.destroy()
  const reply = BSON.deserialize(answer.subarray(21), { validation: { utf8: false } })
  const failure = reply.ok ? reply.writeErrors?.[0] : reply
  if (failure) throw Object.assign(new Error(failure.errmsg), { code: failure.code })
  return reply
}

/** The top-level fields of a stored document, as pairs for `document`. */
export function fieldsOf(bytes) {
  return Array.from(BSON.onDemand.parseToElements(bytes), ([type, nameAt, nameLength, at, length]) => [
    bytes.toString('utf8', nameAt, nameAt + nameLength),
    new Raw(type, bytes.subarray(at, at + length)),
  ])
}

/** Stores documents, given as pairs, exactly as they are and whatever the collection's validator says. */
export async function store(url, collection, documents) {
  const bypass = ['bypassDocumentValidation', true]
  await rawCommand(url, [['insert', collection], ['documents', array(documents.map((one) => document(one)))], bypass])
  // An insert has put the time into each empty timestamp at the top level.
  const isEmpty = ([key, value]) => key !== '_id' && rawOf(value).type === 17 && !rawOf(value).bytes.some(Boolean)
  for (const fields of documents.filter((one) => one.some(isEmpty))) {
    const statement = document([
      ['q', document([['_id', document([['$eq', fields.find(([key]) => key === '_id')[1]]])]])],
      ['u', document([['$set', document(fields.filter(isEmpty))]])],
    ])
    await rawCommand(url, [['update', collection], ['updates', array([statement])], bypass])
  }
}

/** The bytes of every document as hex digits, in a fixed order. */
export async function dump(db, collection) {
  const documents = await db.collection(collection).find({}, { raw: true }).toArray()
  return documents.map((bytes) => Buffer.from(bytes).toString('hex')).sort()
}
