/** Reads a source's URL, which may have been written for another application or another driver. */
import type { MongoClientOptions } from 'mongodb'
import { EntenteError } from '../../../src/runtime/index.ts'
import type { SourceOptions } from '../../../src/source/index.ts'

const poolSizeDefault = 10

/** The driver would take 30 s to report a server that is down. A URL may set these otherwise. */
const timeouts = { serverSelectionTimeoutMS: 3000, connectTimeoutMS: 3000, maxIdleTimeMS: 60_000 }

const ignored = new Set(
  [
    // The guarantees depend on these, so Entente sets them itself.
    'appName retryWrites w wtimeout wtimeoutMS j journal fsync readConcernLevel',
    'readPreference readPreferenceTags maxStalenessSeconds',
    // Entente sizes its pools, and has its own time limits.
    'minPoolSize maxPoolSize waitQueueTimeoutMS timeoutMS',
    // Options of other drivers, which this one refuses. None bears on security.
    'uuidRepresentation serverSelectionTryOnce waitQueueMultiple maxLifeTimeMS safe slaveOk',
  ].flatMap((names) => names.toLowerCase().split(' ')),
)

export interface MongoAddress {
  /** Without the options that are ignored. */
  readonly url: string
  /** For the options that the URL leaves unset. */
  readonly defaults: MongoClientOptions
  readonly poolSize: number
}

export function addressOf({ name, url, pool }: SourceOptions): MongoAddress {
  if (!/^mongodb(?:\+srv)?:\/\/[^/]+\/[^/?]/.test(url)) {
    throw new EntenteError('BAD_CONFIG', `source ${name}: the URL must name a database, as in mongodb://localhost/shop`)
  }
  const [base = '', query = ''] = url.split(/\?(.*)/s)
  const pairs = query.split('&').filter((pair) => pair !== '')
  const nameOf = (pair: string): string => pair.replace(/=.*/s, '').toLowerCase()
  const given = (option: string): string | undefined =>
    pairs.find((pair) => nameOf(pair) === option.toLowerCase())?.slice(option.length + 1)
  const kept = pairs.filter((pair) => !ignored.has(nameOf(pair)))
  const maxPoolSize = Number(given('maxPoolSize'))
  return {
    url: kept.length > 0 ? `${base}?${kept.join('&')}` : base,
    defaults: Object.fromEntries(Object.entries(timeouts).filter(([option]) => given(option) === undefined)),
    poolSize: pool ?? (Number.isInteger(maxPoolSize) && maxPoolSize > 0 ? maxPoolSize : poolSizeDefault),
  }
}
