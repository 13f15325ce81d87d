import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { resolve } from 'node:path'
import type { ConnectionOptions, SslOptions } from 'mysql2'
import type { SourceOptions } from '../../src/source/source.ts'
import { isPlainObject } from '../../src/values/json.ts'
import { readUrl, type UrlRules } from '../sql/url.ts'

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

const tlsByMode: Readonly<Record<string, SslOptions | undefined>> = {
  DISABLED: undefined,
  REQUIRED: { rejectUnauthorized: false },
  VERIFY_CA: { rejectUnauthorized: true },
  VERIFY_IDENTITY: { rejectUnauthorized: true, verifyIdentity: true },
}

const rules: UrlRules = {
  schemes: ['mysql', 'mariadb'],
  options: {
    'ssl-mode': Object.keys(tlsByMode),
    'ssl-ca': 'any',
    'ssl-cert': 'any',
    'ssl-key': 'any',
    ssl: 'any',
    ...passedOn,
  },
}

export function configOf(source: SourceOptions): ConnectionOptions {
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
    }
  })
}

/** From mysql2's `ssl`, and from the options of the `mysql` client, which name files. */
function tlsOf(options: URLSearchParams, folder: string): SslOptions | undefined {
  const own = driverTls(options.get('ssl') ?? 'false')
  const files = ['ca', 'cert', 'key'].flatMap((key) => {
    const path = options.get(`ssl-${key}`)
    return path === null ? [] : [[key, readFileSync(resolve(folder, path), 'utf8')]]
  })
  const mode = options.get('ssl-mode') ?? (files.length > 0 ? 'VERIFY_CA' : undefined)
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
