/**
 * The library's values as JSON, so that the coordinator is given just what a follower was. Whatever JSON has no form
 * for becomes an array that starts with a tag; so real arrays get one too.
 */

import { EntenteError, type ErrorCode, errorCodes, messageOf } from '../runtime/index.ts'
import { failOnAccess } from '../storage/index.ts'
import { ExactNumber, isPlainObject } from '../values/index.ts'

type Tagged =
  | readonly ['list', ...unknown[]]
  | readonly ['undefined' | 'foreign']
  | readonly ['number' | 'bigint' | 'exact' | 'date' | 'bytes', string]
  | readonly ['error', ErrorCode, string, boolean, string]
  | readonly ['thrown', string]
  | readonly ['bad-value', unknown]

/** Stands for a function or an instance of a class. Nothing takes it for a value, just as nothing takes those. */
class Foreign {}

export function pack(value: unknown): unknown {
  if (typeof value === 'string' || typeof value === 'boolean' || value === null || Number.isFinite(value)) return value
  if (Array.isArray(value)) return ['list', ...Array.from(value, pack)]
  if (isPlainObject(value)) return Object.fromEntries(Object.keys(value).map((key) => [key, packMember(value, key)]))
  return tag(value)
}

/** A row's field whose stored value is bad throws when it is read, and must do so at the other end. */
function packMember(object: Record<string, unknown>, key: string): unknown {
  let member: unknown
  try {
    member = object[key]
  } catch (error) {
    if (error instanceof RangeError) throw error
    return ['bad-value', pack(error)]
  }
  return pack(member)
}

function tag(value: unknown): Tagged {
  if (value === undefined) return ['undefined']
  if (typeof value === 'number') return ['number', String(value)]
  if (typeof value === 'bigint') return ['bigint', String(value)]
  if (value instanceof ExactNumber) return ['exact', value.digits]
  if (value instanceof Date) return ['date', String(value.getTime())]
  if (value instanceof Uint8Array) return ['bytes', Buffer.from(value).toString('base64')]
  if (!(value instanceof Error)) return ['foreign']
  // By shape, since users' code may have loaded another copy of the class.
  const { name, code, message, retryable, discreet } = value as EntenteError
  if (name === 'EntenteError' && errorCodes.includes(code)) return ['error', code, message, retryable, discreet]
  return ['thrown', messageOf(value)]
}

export function unpack(packed: unknown): unknown {
  if (typeof packed !== 'object' || packed === null) return packed
  if (Array.isArray(packed)) return untag(packed as unknown as Tagged)
  const members = Object.entries(packed)
  const object = Object.fromEntries(members.map(([key, member]) => [key, unpack(member)]))
  for (const [key, member] of members)
    if (member?.[0] === 'bad-value') failOnAccess(object, key, object[key] as EntenteError)
  return object
}

function untag(tagged: Tagged): unknown {
  switch (tagged[0]) {
    case 'list':
      return tagged.slice(1).map(unpack)
    case 'undefined':
      return undefined
    case 'foreign':
      return new Foreign()
    case 'number':
      return Number(tagged[1])
    case 'bigint':
      return BigInt(tagged[1])
    case 'exact':
      return new ExactNumber(tagged[1])
    case 'date':
      return new Date(Number(tagged[1]))
    case 'bytes':
      return Buffer.from(tagged[1], 'base64')
    case 'error':
      return new EntenteError(tagged[1], tagged[2], { retryable: tagged[3], discreet: tagged[4] })
    case 'thrown':
      return new Error(tagged[1])
    case 'bad-value':
      return unpack(tagged[1])
  }
}
