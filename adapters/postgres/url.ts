import { resolve } from 'node:path'
import type pg from 'pg'
import { parse, toClientConfig } from 'pg-connection-string'
import type { SourceOptions } from '../../src/source/source.ts'
import { messageOf, quote } from '../../src/values/errors.ts'
import { failure } from '../sql/failures.ts'

const fileOptions = ['sslcert', 'sslkey', 'sslrootcert']
const valuesByOption = new Map([
  ['ssl', ['true', 'false', '1', '0', 'no-verify']],
  ['sslmode', ['disable', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify']],
  ['sslnegotiation', ['postgres', 'direct']],
  ['uselibpqcompat', ['true', 'false']],
])
const known = [
  ...valuesByOption.keys(),
  ...fileOptions,
  ...['host', 'port', 'user', 'password', 'options', 'application_name', 'statement_timeout', 'connect_timeout'],
]

/** pg passes over what it does not know, so a slip of the pen could leave the connection in clear text. */
function complaintOf(option: string, value: string): string | undefined {
  if (!known.includes(option)) return `its URL has the option ${quote(option)}; the options are ${known.join(', ')}`
  const values = valuesByOption.get(option)
  return values?.includes(value) === false
    ? `${option} is ${quote(value)}, and must be one of ${values.join(', ')}`
    : undefined
}

/** The URL as pg reads it, except that the paths of certificates start at the federation file's folder. */
export function configOf({ name, url, folder }: SourceOptions): pg.ClientConfig {
  const malformed = (): Error =>
    failure(name, 'BAD_CONFIG', 'its URL is not of the form postgres://user:password@host:port/database')
  if (!/^postgres(?:ql)?:\/\//.test(url)) throw malformed()
  const [address, query = ''] = url.split(/\?(.*)/s)
  const options = new URLSearchParams(query)
  for (const [option, value] of options) {
    const complaint = complaintOf(option, value)
    if (complaint) throw failure(name, 'BAD_CONFIG', complaint)
  }
  // Only pg's own reading of a URL knows these two.
  if (options.get('ssl') === 'no-verify') options.set('sslmode', 'no-verify')
  if (options.get('ssl') === 'false') options.set('ssl', '0')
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
