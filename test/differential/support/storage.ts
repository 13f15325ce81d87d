/**
 * The ways in which a table may keep a field. A way is `{ kinds, encode, mapping }`: the kinds of its columns, the
 * cells for a value, and the options that tell Entente so. None of it uses Entente's own converters.
 */
import Big from 'big.js'

const orNull = (encode) => (value) => (value === null ? null : encode(value))
const way = (kind, encode = (value) => value, mapping = {}) => ({
  kinds: [kind],
  encode: (value) => [orNull(encode)(value)],
  mapping,
})

const wallTime = (timeZone) => (instant) => new Date(instant).toLocaleString('sv-SE', { timeZone })
const dayFirst = (date) => date.split('-').reverse().join('/')
const seconds = (time) => String(Date.parse(time) / 1000)
const reversed = (text) => [...text].reverse().join('')

const nativeKind = ({ type, wide }) => (wide ? 'wide' : type)

const waysByType = {
  int: () => [
    way('string', String),
    way('bigint', String),
    way('bigint', (n) => String(7 - n), { factor: -1, offset: 7 }),
    way('bigint', (n) => String(n * 10), { factor: '0.1' }),
    way('string', (n) => `#${n}`, { read: (text) => Number(text.slice(1)), write: (n) => `#${n}` }),
  ],
  bigint: () => [way('string'), way('wide')],
  numeric: ({ wide }) =>
    wide
      ? [way('string'), way('wide', (n) => Big(n).neg().plus(0).toFixed(), { factor: '-1' })]
      : [
          way('string'),
          way('bigint', (n) => Big(n).times(100).toFixed(), { factor: '0.01' }),
          way('bigint', (n) => Big(5).minus(n).times(400).toFixed(), { factor: '-0.0025', offset: 5 }),
        ],
  float: () => [way('wide', (n) => Big(n).times(2).toFixed(), { factor: '0.5' })],
  boolean: () => [way('int', Number), way('string', (flag) => (flag ? 'A' : 'Z'), { codes: { A: true, Z: false } })],
  string: ({ bare }, isKey) => [
    way('string', reversed, { read: reversed, write: reversed }),
    ...(bare ? [way('string', (text) => text.padEnd(8), { trim: true })] : []),
    ...(isKey ? [] : [inTwoColumns]),
  ],
  date: () => [
    way('string'),
    way('string', dayFirst, { format: 'DD/MM/YYYY' }),
    way('int', (date) => Number(date.replaceAll('-', '')), { format: 'YYYYMMDD' }),
    way('int', (date) => Number(dayFirst(date).replaceAll('/', '')), { format: 'DDMMYYYY' }),
    way('bigint', seconds, { format: 'unix' }),
  ],
  timestamptz: () => [
    way('string'),
    way('bigint', seconds, { format: 'unix' }),
    way('bigint', (time) => String(Date.parse(time)), { format: 'unix_ms' }),
    way('timestamp', wallTime('Europe/Berlin'), { zone: 'Europe/Berlin' }),
    way('string', wallTime('America/Denver'), { format: 'YYYY-MM-DD HH:mm:ss', zone: 'America/Denver' }),
  ],
  timestamp: () => [way('string'), way('string', (time) => time.replace('T', ' ')), inMicroseconds],
  uuid: () => [way('string'), way('string', (uuid) => uuid.toUpperCase())],
  bytes: () => [],
  json: () => [],
}

export const inMicroseconds = way('string', (time) => (time.includes('.') ? time : `${time}.`).padEnd(26, '0'), {
  format: 'YYYY-MM-DDTHH:mm:ss.SSSSSS',
})

const inTwoColumns = {
  kinds: ['string', 'string'],
  encode: (text) => (text === null ? [null, null] : (/^(.*?) (.*)$/s.exec(text)?.slice(1) ?? [text, null])),
  mapping: { separator: ' ' },
}

/** Codes that sort the other way from their meanings. */
function coded({ values }, kind) {
  const codeOf = (value) => (kind === 'int' ? 90 - values.indexOf(value) : 'zZyYxXwWvVuUtT'[values.indexOf(value)])
  return way(kind, codeOf, { codes: Object.fromEntries(values.map((value) => [codeOf(value), value])) })
}

function throughCrosswalk(field) {
  const localOf = (value) => `k${99 - field.values.indexOf(value)}`
  return { ...way('string', localOf), crosswalk: field.values.map((value) => [localOf(value), value]) }
}

function withNullMarker({ kinds, encode, mapping, ...rest }) {
  const marker = { string: 'N/A', int: -987654, bigint: '-987654' }[kinds[0]]
  if (marker === undefined) return { kinds, encode, mapping, ...rest }
  return {
    ...rest,
    kinds,
    mapping: { ...mapping, nulls: [marker] },
    encode: (value) => encode(value).map((cell) => cell ?? marker),
  }
}

function withDefault({ kinds, encode, mapping }, fallback) {
  return {
    kinds,
    mapping: { ...mapping, default: fallback },
    encode: (value) => encode(value === fallback ? null : value),
  }
}

/** `oddness` is the chance that the field is not simply a column of its own type. */
export function drawWay(random, field, isKey, oddness, functions) {
  const native = way(nativeKind(field))
  if (!random.chance(oddness)) return native
  const closed = field.closed ? [coded(field, 'string'), coded(field, 'int'), throughCrosswalk(field)] : []
  const ways = [native, ...waysByType[field.type](field, isKey), ...closed]
  const chosen = random.pick(ways.filter(({ mapping }) => functions || !mapping.read))
  if (!field.nullable && !isKey && !chosen.crosswalk && random.chance(0.4)) return withDefault(chosen, field.values[0])
  return field.nullable && random.chance(0.3) ? withNullMarker(chosen) : chosen
}
