import type { TypeName, Value } from '../values/index.ts'

type Samples = Readonly<Record<TypeName, readonly NonNullable<Value>[]>>

const times = ['1969-12-31T23:59:59.5', '2024-03-31T02:30:00', '2024-03-31T02:30:00.001', '2024-11-03T01:30:00.12']

/** Values that every engine must hold, chosen where engines tend to disagree. */
export const samples: Samples = {
  int: [-2147483648, -1, 0, 2, 10, 2147483647],
  float: [-1.5e300, -0.1, 0, 1e-7, 0.1, 0.30000000000000004, 2],
  string: [
    ...['', ' ', 'oak', 'oak ', 'OAK', 'óak', 'oak\n', 'Z', 'b', '0', '00', '～', '😀', '😁', 'İ', 'ß'],
    ...["o'k", '"', '\\', '?', '%', 'o_k', '$oak', '{"$ne":null}', '__proto__', 'null'],
  ],
  boolean: [false, true],
  bigint: ['-9223372036854775808', '-1', '2', '10', '9007199254740992', '9007199254740993', '9223372036854775807'],
  numeric: ['-12.5', '0', '0.0001', '0.1', '0.2', '2', '10', '99999999999.9999'],
  date: ['1000-01-01', '1969-12-31', '2024-02-29', '2024-03-31', '9999-12-31'],
  timestamp: times,
  timestamptz: times.map((time) => `${time}+00:00`),
  uuid: [
    '00000000-0000-0000-0000-000000000000',
    '0f8fad5b-d9cb-469f-a165-70867728950e',
    'a0000000-0000-4000-8000-000000000001',
    'ffffffff-0000-1000-8000-000000000000',
  ],
  json: [
    '1',
    '"1"',
    'true',
    '[]',
    '[1,null,"a"]',
    '{}',
    '{"$ne":1,"a":{"b":0.1}}',
    '{"n":1234567890123456789}',
    '[0.9617982698959833,3.79e-21]',
  ],
  bytes: ['\\x', '\\x00', '\\x0000', '\\x01ff', '\\x41', '\\x61', '\\xff'],
}

/** Values that a column may be unable to hold. It must then refuse them, and a filter must still know them. */
export const extremes: Samples = {
  int: [],
  float: [Number.MAX_VALUE, 5e-324],
  string: ['x'.repeat(3000)],
  boolean: [],
  bigint: [],
  numeric: ['0.10000000000000000001', '9007199254740993.01', `1${'0'.repeat(69)}1`],
  date: ['0001-01-01'],
  timestamp: ['0001-01-01T00:00:00', '2024-03-31T02:30:00.0009', '9999-12-31T23:59:59.999999'],
  timestamptz: ['2024-03-31T02:30:00.000001+00:00'],
  uuid: [],
  json: ['null', '{"a":"\\u0000"}', `[0.${'123456789'.repeat(5)}]`],
  bytes: [`\\x${'ab'.repeat(3000)}`],
}

/** A row for each value, and one with null. */
export const numbered = (values: readonly Value[]): Value[][] =>
  [...values, null].map((value, index) => [index + 1, value])
