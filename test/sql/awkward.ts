/** Columns of every kind, with the values that engines get wrong, as each engine's own client would write them. */
const quoted = (...texts) => texts.map((text) => `'${text.replaceAll("'", "''")}'`)

const words = quoted('oak', 'OAK', 'óak', 'Oak ', 'oak ', 'oak\t', 'elm', '', ' ', 'Z', '50%', 'a_b', "it's", 'ß', 'ss')
const unicode = [...words, ...quoted('😀', '😁', '～', 'İ', 'ı', 'K', 'Σς', 'é', 'e\u0301')]
const uuids = quoted(
  '0a0b0c0d-1111-1222-8333-444455556666',
  'f0000000-0000-1111-8000-00000000000a',
  '00000001-ffff-1fff-8000-00000000000a',
)
const keys = [
  ...quoted(
    '7',
    '007',
    '-7',
    '0',
    '-0',
    '7.0',
    '+7',
    ' 7',
    '7\n',
    '12',
    '2147483648',
    '9007199254740993',
    '9223372036854775808',
  ),
  ...quoted(
    'true',
    'false',
    'TRUE',
    'seven',
    '',
    '2022-05-01',
    '0A0B0C0D-1111-1222-8333-444455556666',
    '0A0b0C0D-1111-1222-8333-444455556666',
  ),
  ...uuids,
]
const small = ['0', '1', '12', '-1', '127', '-128']
const integers = [...small, '1651363200', '2147483647', '-2147483648']
const longs = [
  ...integers,
  '2147483648',
  '9007199254740992',
  '9007199254740993',
  '9223372036854775807',
  '-9223372036854775807',
]
const money = ['0', '0.1', '0.2', '0.3', '-0.01', '1', '12', '12.5', '99999999.99', '-99999999.99']
const wide = [
  ...money,
  '9007199254740993.01',
  '9007199254740993',
  '9007199254740992',
  '0.1000000001',
  '9223372036854775808',
]
const singles = ['0', '0.1', '0.3', '1', '-1.5', '16777216', '2147483648', '3e38', '1e-30']
const doubles = [...singles, '0.30000000000000004', '9007199254740992', '1e23', '1e300', '-1e300']
const days = quoted('2024-01-01', '2024-02-29', '2024-03-31', '0001-01-01', '9999-12-31', '1969-12-31')
const moments = quoted(
  '2024-03-31 02:30:00',
  '2024-01-01 00:00:00',
  '2024-01-01 00:00:01',
  '1970-01-02 00:00:00',
  '2037-12-31 23:59:59',
)
const instants = [
  ...moments,
  ...quoted('2024-01-01 00:00:00.0009', '2024-01-01 00:00:00.0001', '2024-01-01 00:00:00.5'),
]
const documents = quoted('{"a": 1, "b": [true]}', '{"b":[true],"a":1.0}', 'null', '"x"', '1234567890123456789012', '7')
const octets = [
  '',
  '00',
  '6f616b',
  '6f616b20',
  'ff',
  'ff00',
  '0a0b0c0d111112228333444455556666',
  'f000000000001111800000000000000a',
]
const blobs = octets.map((hex) => `x'${hex}'`)

const numbers = ['int', 'bigint', 'numeric', 'float', 'boolean', 'string', 'timestamp', 'date']
const times = ['date', 'timestamp', 'timestamptz', 'string']
const texts = ['string', 'bytes']
const spelled = ['string', 'int', 'bigint', 'boolean', 'uuid', 'numeric', 'date']
const binary = ['bytes', 'uuid', 'string']
const json = ['json', 'string']

const stray = [...quoted('', 'seven', 'true'), "x'37'", '1.5', '9e999']
const writtenTimes = [
  ...instants,
  ...quoted(
    '2022-05-01T09:00:00Z',
    '2022-05-01T23:30:00-11:00',
    '2022-05-02T00:30:00+14:00',
    '2022-05-01',
    '2023-02-30',
    '',
  ),
]
const sqliteTimes = [...writtenTimes, '1651402800', '1651363200', '1651402800.5', '-86400']

/** A declaration, its values, and the types to read it as. */
export const awkward = {
  postgres: {
    setup: `create type mood as enum ('sad', 'ok', 'Happy'); create domain cents as numeric(10, 2); create extension citext;
      create domain temper as mood;
      create collation loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`,
    columns: [
      ['int2', small, numbers],
      ['int4', integers, numbers],
      ['int8', longs, numbers],
      ['cents', [...money, "'NaN'"], numbers],
      ['numeric(5, -2)', ['1200', '-300', '0'], numbers],
      ['numeric(30, 10)', wide, numbers],
      ['numeric', [...wide, '1e400', '1e-400', ...quoted('NaN', 'Infinity', '-Infinity')], numbers],
      ['real', [...singles, "'NaN'"], numbers],
      ['float8', [...doubles, ...quoted('NaN', '-Infinity', '-0')], numbers],
      ['boolean', ['true', 'false'], numbers],
      ['text', unicode, texts],
      ['varchar(20) collate "C"', unicode, texts],
      ['text collate loose', unicode, texts],
      ['citext', unicode, texts],
      ['char(6)', unicode, texts],
      ['varchar(40)', keys, spelled],
      ['char(40)', keys, spelled],
      ['text', writtenTimes, times],
      ['mood', quoted('sad', 'ok', 'Happy'), texts],
      ['temper', quoted('sad', 'ok'), texts],
      ['time', quoted('10:00', '09:30:00.5'), texts],
      ['int[]', quoted('{1,2}', '{}', '{10}'), texts],
      ['uuid', uuids, ['uuid', 'string']],
      ['date', [...days, ...quoted('infinity', '-infinity', '0044-03-15 BC', '10000-01-01')], times],
      ['timestamp', [...instants, ...days, "'infinity'"], times],
      ['timestamptz(0)', [...moments, "'2024-01-01 05:30:00+05:30'"], times],
      ['bytea', octets.map((hex) => `'\\x${hex}'`), binary],
      ['jsonb', documents, json],
      ['json', documents, json],
    ],
  },
  mysql: {
    setup: `set sql_mode = 'ALLOW_INVALID_DATES', time_zone = '+00:00'`,
    columns: [
      ['tinyint(1)', small, numbers],
      ['int', integers, numbers],
      ['int(6) zerofill', ['0', '7', '12', '4294967295'], numbers],
      ['bigint', longs, numbers],
      ['bigint unsigned', ['0', '1', '9007199254740993', '9223372036854775808', '18446744073709551615'], numbers],
      ['bit(1)', ['0', '1'], numbers],
      ['bit(64)', ['0', '1', '12', '18446744073709551615'], numbers],
      ['year', ['0', '1901', '2012', '2001'], numbers],
      ['decimal(10, 2)', money, numbers],
      ['decimal(30, 10)', wide, numbers],
      ['float', singles, numbers],
      ['double', doubles, numbers],
      ['double(10, 2)', money, numbers],
      ['varchar(20)', unicode, texts],
      ['varchar(20) collate utf8mb4_bin', unicode, texts],
      ['varchar(20) collate utf8mb4_unicode_ci', unicode, texts],
      ['varchar(20) character set latin1', [...words, "'€'"], texts],
      ['varchar(20) character set utf8mb3', [...words, "'～'"], texts],
      ['varchar(20) character set utf16', unicode, texts],
      ['char(6)', unicode, texts],
      ['text', [...unicode, ...['b', 'a', 'c'].map((end) => `concat(repeat('x', 5000), '${end}')`)], texts],
      ['varchar(1000)', ['b', 'a', 'c'].map((end) => `concat(repeat('😀', 999), '${end}')`), texts],
      ['varchar(40)', keys, spelled],
      ['varchar(40)', writtenTimes, times],
      ["enum('sad', 'ok', 'Happy', '2')", quoted('sad', 'ok', 'Happy', '2'), ['string', 'int']],
      ["set('b', 'a')", quoted('a', 'b,a', ''), texts],
      ['time(1)', quoted('10:00', '09:30:00.5', '-01:00'), texts],
      ['date', [...days, ...quoted('0000-00-00', '2023-00-09', '2023-02-31', '2023-01-00', '0000-01-01')], times],
      ['datetime', [...moments, ...days, ...quoted('0000-00-00', '2023-00-09 10:00:00')], times],
      ['datetime(6)', [...instants, "'0000-00-00'"], times],
      ['timestamp(4) null', [...instants, "'0000-00-00'"], times],
      ['varbinary(20)', blobs, binary],
      ['binary(16)', blobs, binary],
      ['json', documents, json],
    ],
    mariadb: [
      ['varchar(20) collate utf8mb4_nopad_bin', unicode, texts],
      ['uuid', uuids, ['uuid', 'string']],
    ],
    mysql: [['varchar(20) collate utf8mb4_0900_bin', unicode, texts]],
  },
  sqlite: {
    setup: 'select 1',
    columns: [
      ['integer', [...longs, '-9223372036854775808', ...stray], numbers],
      ['decimal(10, 2)', [...wide, '1e300', ...stray], numbers],
      ['real', [...doubles, ...stray], numbers],
      ['text', [...unicode, "x'6f616b'", "'a' || char(0) || 'b'"], texts],
      ['text collate nocase', unicode, texts],
      ['text collate rtrim', unicode, texts],
      ['numeric collate nocase', [...unicode, ...small], texts],
      ['varchar(40)', keys, [...spelled, 'float']],
      ['text', quoted(...wide, '-12.5', '-12', '-12.05', '-100', '1e3', '.5'), numbers],
      ['', [...keys, ...longs, ...doubles, ...blobs], [...spelled, 'float', 'bytes']],
      ['uuid', [...keys, ...blobs], binary],
      ['timestamp', sqliteTimes, times],
      ['text', sqliteTimes, times],
      ['blob', [...blobs, ...words], binary],
      ['json', [...documents, "'{'"], json],
    ],
  },
}

/** Values to compare with, beside those that are stored: their neighbours, and what no column can hold. */
export const probes = {
  int: [0, 5, 7, 12, 128, -129, 32768, 2147483647, -2147483648],
  bigint: [
    '0',
    '7',
    '3000000000',
    '9007199254740993',
    '9007199254740994',
    '9223372036854775807',
    '-9223372036854775808',
  ],
  numeric: [
    '0.1',
    '0.105',
    '-0.001',
    '1.5',
    '0.10000000000000000001',
    '9007199254740992.5',
    '-9223372036854775809',
    `1${'0'.repeat(80)}`,
  ],
  float: [0, 0.1, 0.10000000149011612, 0.105, 1.5, 9007199254740992, 9007199254740994, 1e39, -1e308, 5e-324],
  boolean: [true, false],
  string: [
    '',
    '0',
    '2',
    '7',
    '07',
    'oa',
    'oak',
    'oak  ',
    'oak\0',
    'OK',
    '😂',
    '?',
    'Ā',
    'a\\b',
    '"{,}',
    'NULL',
    '10:00',
  ],
  bytes: ['\\x', '\\x6f616b', '\\x6f616b00', '\\xfe', '\\x37'],
  uuid: ['0a0b0c0d-1111-1222-8333-444455556666', '80000000-0000-0000-0000-000000000000'],
  json: ['7', '"\\u0000"', '{}'],
  date: ['0001-01-01', '2022-05-01', '2023-01-01', '2024-01-01', '9999-12-31'],
  timestamp: [
    '0001-01-01T00:00:00',
    '2022-05-01T09:30:00',
    '2024-01-01T00:00:00.000001',
    '2024-01-01T00:00:00.6',
    '9999-12-31T23:59:59.999999',
  ],
}
probes.timestamptz = probes.timestamp.map((time) => `${time}+00:00`)

export const patterns = [
  'o%',
  'O%',
  '%ak',
  'oak',
  'oak_',
  '_',
  '__',
  '%',
  '',
  '50\\%',
  'a\\_b',
  'ó%',
  '😀%',
  'k',
  'i',
  'İ',
  'σ%',
  's%',
  '1%',
  '%\\\\%',
]
