/** The functions that statements call where SQLite's own would round, or fold case in another way. */
import type { Database } from 'better-sqlite3'
import { quote } from '../../src/runtime/index.ts'
import {
  addDecimals,
  BadValue,
  matcherOf,
  type PatternSyntax,
  readStored,
  type TypeName,
} from '../../src/values/index.ts'
import type { Parameter } from '../sql/compiler/contract.ts'
import { keyFor, untagged } from './keys.ts'
import { type Affinity, cellFor, readCell } from './types.ts'

const pure = { deterministic: true, safeIntegers: true, directOnly: true }

/** An error that one of them throws starts with `BAD_INPUT: ` if the request is at fault. */
export function registerFunctions(database: Database, wanted = (): boolean => true): void {
  database.function('entente_wanted', { directOnly: true }, () => {
    if (!wanted()) throw new Error('the statement was cancelled')
    return 1
  })
  database.function('entente_key', pure, key)
  database.function('entente_cell', pure, untagged)
  database.function('entente_match', pure, match)
  database.function('entente_add', pure, add)
  database.aggregate<unknown>('entente_sum', {
    ...pure,
    start: () => new Total(),
    step: (total, cell) => (total as Total).add(cell),
    result: (total) => (total as Total).key(),
  })
}

/** The result is null for a bad value. */
function key(type: TypeName, affinity: Affinity, cell: unknown): Parameter {
  const value = readCell(type, cell, affinity)
  return value === null || value instanceof BadValue ? null : keyFor(type, value)
}

function match(syntax: PatternSyntax, pattern: string, text: unknown): Parameter {
  return typeof text === 'string' ? Number(matcherOf(syntax, pattern)(text)) : null
}

function add(type: TypeName, affinity: Affinity, cell: unknown, amount: string, label: string): Parameter {
  const value = readCell(type, cell)
  if (value === null) return null
  if (value instanceof BadValue) throw new Error(`BAD_INPUT: the column ${label} holds a value that ${value.reason}`)
  const sum = readStored(type, type === 'float' ? Number(value) + Number(amount) : addDecimals(String(value), amount))
  const stored = sum === null || sum instanceof BadValue ? undefined : cellFor(type, affinity, sum)
  if (stored !== undefined) return stored
  throw new Error(`BAD_INPUT: the column ${label} cannot hold its value plus ${quote(amount)} exactly`)
}

/** An exact sum, as a count of units of its finest digit. Bad values are passed over; the statement looks for them. */
class Total {
  #units: bigint | undefined
  #scale = 0

  add(cell: unknown): this {
    const value = readCell('numeric', cell)
    if (typeof value !== 'string') return this
    const [whole, fraction = ''] = value.split('.')
    const scale = Math.max(this.#scale, fraction.length)
    const sofar = (this.#units ?? 0n) * 10n ** BigInt(scale - this.#scale)
    this.#units = sofar + BigInt(whole + fraction.padEnd(scale, '0'))
    this.#scale = scale
    return this
  }

  key(): Parameter {
    return this.#units === undefined ? null : key('numeric', 'text', `${this.#units}e-${this.#scale}`)
  }
}
