import { createHash } from 'node:crypto'
import { isPlainObject } from '../values/index.ts'
import type { FederationSpec } from './config/schema.ts'

/**
 * Equal for two federation files that say the same: functions count by their text, and `${NAME}` as it is written.
 * The log's URL is left out, since machines may reach one log by different names.
 */
export function digestOf({ transactions, ...rest }: FederationSpec): string {
  const text = JSON.stringify({ ...rest, transactions: { ...transactions, log: undefined } }, (key, value: unknown) => {
    if (key === 'adapter' && isPlainObject(value) && typeof value.open === 'function') return 'adapter'
    if (typeof value === 'function') return String(value).replace(/\s+/g, ' ')
    if (typeof value === 'bigint') return `${value}n`
    return typeof value === 'object' && value && !Array.isArray(value) && !isPlainObject(value) ? 'object' : value
  })
  return createHash('sha256').update(text).digest('base64url')
}
