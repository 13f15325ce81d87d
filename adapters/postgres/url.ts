import { resolve } from 'node:path'
import type pg from 'pg'
import { parse, toClientConfig } from 'pg-connection-string'
import type { SourceOptions } from '../../src/source/source.ts'
import { messageOf, quote } from '../../src/values/errors.ts'
import { failure } from '../sql/failures.ts'

const sslModes = ['disable', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify']
const fileOptions = ['sslcert', 'sslkey', 'sslrootcert']

/** The URL as pg reads it, except that the paths of certificates start at the federation file's folder. */
export function configOf({ name, url, folder }: SourceOptions): pg.ClientConfig {
  const malformed = (): Error =>
    failure(name, 'BAD_CONFIG', 'its URL is not of the form postgres://user:password@host:port/database')
  if (!/^postgres(?:ql)?:\/\//.test(url)) throw malformed()
  const [address, query = ''] = url.split(/\?(.*)/s)
  const options = new URLSearchParams(query)
  const mode = options.get('sslmode')
  // pg would take an unknown mode for the strictest.
  if (mode !== null && !sslModes.includes(mode)) {
    throw failure(name, 'BAD_CONFIG', `sslmode is ${quote(mode)}, and must be one of ${sslModes.join(', ')}`)
  }
  for (const option of fileOptions) {
    const path = options.get(option)
    if (path) options.set(option, resolve(folder, path))
  }
  try {
    return { keepAlive: true, keepAliveInitialDelayMillis: 10_000, ...toClientConfig(parse(`${address}?${options}`)) }
  } catch (error) {
    if (error instanceof TypeError || error instanceof URIError) throw malformed()
    throw failure(name, 'BAD_CONFIG', messageOf(error))
  }
}
