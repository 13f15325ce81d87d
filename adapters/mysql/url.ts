import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { resolve } from 'node:path'
import type { ConnectionOptions, SslOptions } from 'mysql2'
import type { SourceOptions } from '../../src/source/source.ts'
import { EntenteError, messageOf, quote } from '../../src/values/errors.ts'
import { failure } from '../sql/failures.ts'

/** mysql2's options that leave the meaning of statements and cells alone. */
const passedOn = [
  'ssl',
  'socketPath',
  'localAddress',
  'compress',
  'allowPublicKeyRetrieval',
  'serverPublicKey',
  'enableCleartextPlugin',
]
const tlsFiles = { 'ssl-ca': 'ca', 'ssl-cert': 'cert', 'ssl-key': 'key' }
const tlsByMode = new Map<string, SslOptions | undefined>([
  ['DISABLED', undefined],
  ['REQUIRED', { rejectUnauthorized: false }],
  ['VERIFY_CA', { rejectUnauthorized: true }],
  ['VERIFY_IDENTITY', { rejectUnauthorized: true, verifyIdentity: true }],
])
const known = [...passedOn, 'ssl-mode', ...Object.keys(tlsFiles)]

/** An unknown option is refused: if it were ignored, a misspelt one could leave the connection in clear text. */
export function configOf({ name, url, folder }: SourceOptions): ConnectionOptions {
  const refuse = (message: string): Error => failure(name, 'BAD_CONFIG', message)
  try {
    const { protocol, hostname, port, username, password, pathname, searchParams } = new URL(url)
    if (!/^(?:mysql|mariadb):$/.test(protocol) || !hostname) throw new TypeError()
    const unknown = [...searchParams.keys()].find((option) => !known.includes(option))
    if (unknown !== undefined)
      throw refuse(`its URL has the option ${quote(unknown)}; the options are ${known.join(', ')}`)
    const given = [...searchParams].filter(([option]) => passedOn.includes(option))
    const config: ConnectionOptions = {
      host: decodeURIComponent(hostname.replace(/^\[(.*)\]$/, '$1')),
      port: Number(port) || 3306,
      user: decodeURIComponent(username),
      password: decodeURIComponent(password),
      database: decodeURIComponent(pathname.slice(1)),
      ...Object.fromEntries(given.map(([option, text]) => [option, jsonOrText(text)])),
    }
    if (searchParams.get('ssl') === 'true') config.ssl = {}
    if (typeof config.ssl === 'string' && config.ssl !== 'Amazon RDS')
      throw refuse('the option ssl must be true, or JSON')
    return withTls(config, searchParams, folder, refuse)
  } catch (error) {
    if (error instanceof EntenteError) throw error
    const malformed = error instanceof TypeError || error instanceof URIError
    throw refuse(malformed ? 'its URL is not of the form mysql://user:password@host:port/database' : messageOf(error))
  }
}

/** The options of the `mysql` client, which name files where mysql2 wants their contents. */
function withTls(
  config: ConnectionOptions,
  options: URLSearchParams,
  folder: string,
  refuse: (message: string) => Error,
): ConnectionOptions {
  const files = Object.entries(tlsFiles).flatMap(([option, key]) => {
    const path = options.get(option)
    return path === null ? [] : [[key, readFileSync(resolve(folder, path), 'utf8')]]
  })
  const mode = options.get('ssl-mode')?.toUpperCase() ?? (files.length > 0 ? 'VERIFY_CA' : undefined)
  if (mode === undefined) return config
  if (!tlsByMode.has(mode))
    throw refuse(`ssl-mode is ${quote(mode)}, and must be one of ${[...tlsByMode.keys()].join(', ')}`)
  const tls = tlsByMode.get(mode)
  // The driver would compare the certificate with the name localhost.
  if (tls?.verifyIdentity && isIP(config.host ?? ''))
    throw refuse('ssl-mode=VERIFY_IDENTITY needs a host name, not an address')
  const own = typeof config.ssl === 'object' ? config.ssl : {}
  return { ...config, ssl: tls && { ...own, ...tls, ...Object.fromEntries(files) } }
}

function jsonOrText(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return text
  }
}
