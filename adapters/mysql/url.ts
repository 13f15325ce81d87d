import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { resolve } from 'node:path'
import type { ConnectionOptions, SslOptions } from 'mysql2'
import type { SourceOptions } from '../../src/source/index.ts'
import { isPlainObject } from '../../src/values/index.ts'
import { prismaPoolOptions, readUrl, type UrlRules } from '../sql/driver/url.ts'

export interface MysqlConfig extends ConnectionOptions {
  /** Whether to connect in clear text to a server that has no TLS. */
  readonly tlsOptional: boolean
}

const flag = ['true', 'false']

/** mysql2's options that leave the meaning of statements and cells alone. */
const passedOn: UrlRules['options'] = {
  socketPath: 'any',
  localAddress: 'any',
  compress: flag,
  allowPublicKeyRetrieval: flag,
  serverPublicKey: 'any',
  enableCleartextPlugin: flag,
}

const unverified: SslOptions = { rejectUnauthorized: false }

const tlsByMode: Readonly<Record<string, SslOptions | undefined>> = {
  DISABLED: undefined,
  PREFERRED: unverified,
  REQUIRED: unverified,
  VERIFY_CA: { rejectUnauthorized: true },
  VERIFY_IDENTITY: { rejectUnauthorized: true, verifyIdentity: true },
}

/** To Prisma, `sslcert` is the authority's certificate. */
const fileOptions = { sslcert: 'ca', 'ssl-ca': 'ca', 'ssl-cert': 'cert', 'ssl-key': 'key' }

const rules: UrlRules = {
  schemes: ['mysql', 'mariadb'],
  options: {
    'ssl-mode': Object.keys(tlsByMode).flatMap((mode) => [mode, mode.toLowerCase()]),
    'ssl-ca': 'any',
    'ssl-cert': 'any',
    'ssl-key': 'any',
    ssl: 'any',
    sslaccept: ['strict', 'accept_invalid_certs'],
    sslcert: 'any',
    ...passedOn,
    // The rest have no effect: connections are always in utf8mb4, and are always opened again.
    charset: ['utf8', 'utf8mb4'],
    reconnect: flag,
    connect_timeout: 'any',
    ...prismaPoolOptions,
  },
}

export function configOf(source: SourceOptions): MysqlConfig {
  return readUrl(source, rules, (address, options) => {
    const { hostname, port, username, password, pathname } = new URL(address)
    const host = decodeURIComponent(hostname.replace(/^\[(.*)\]$/, '$1')) || 'localhost'
    const ssl = tlsOf(options, source.folder)
    // The driver would compare the certificate with the name localhost.
    if (ssl?.verifyIdentity && isIP(host))
      throw new Error("verifying the server's identity needs a host name, not an address")
    const given = [...options].filter(([option]) => option in passedOn)
    return {
      ...Object.fromEntries(
        given.map(([option, text]) => [option, passedOn[option] === flag ? text === 'true' : text]),
      ),
      host,
      port: Number(port) || 3306,
      user: decodeURIComponent(username),
      password: decodeURIComponent(password),
      database: decodeURIComponent(pathname.slice(1)),
      ssl,
      tlsOptional: sslModeOf(options) === 'PREFERRED',
    }
  })
}

/** The `mysql` client's name for what the URL asks for, through that client's options or Prisma's. */
export function sslModeOf(options: URLSearchParams): string | undefined {
  const [mode, accept] = [options.get('ssl-mode')?.toUpperCase(), options.get('sslaccept')]
  if (accept === 'strict') return 'VERIFY_IDENTITY'
  if (mode || accept) return mode ?? 'REQUIRED'
  return Object.keys(fileOptions).some((option) => options.has(option)) ? 'VERIFY_CA' : undefined
}

/** From mysql2's `ssl`, and from the other clients' options, which name files. */
function tlsOf(options: URLSearchParams, folder: string): SslOptions | undefined {
  const own = driverTls(options.get('ssl') ?? 'false')
  const files = Object.entries(fileOptions).flatMap(([option, key]) => {
    const path = options.get(option)
    return path === null ? [] : [[key, readFileSync(resolve(folder, path), 'utf8')]]
  })
  const mode = sslModeOf(options)
  return mode === undefined ? own : tlsByMode[mode] && { ...own, ...tlsByMode[mode], ...Object.fromEntries(files) }
}

function driverTls(text: string): SslOptions | undefined {
  if (flag.includes(text)) return text === 'true' ? {} : undefined
  try {
    const parsed: unknown = JSON.parse(text)
    if (isPlainObject(parsed)) return parsed
  } catch {
    // The parser's message would quote the text, which may hold a key.
  }
  throw new Error('the option ssl must be true, false or a JSON object')
}
