/** Reads a PostgreSQL URL: its hosts, its TLS options and its settings. */

import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import type { ConnectionOptions } from 'node:tls'
import tls from 'node:tls'
import type pg from 'pg'
import { parse, toClientConfig } from 'pg-connection-string'
import type { SourceOptions } from '../../src/source/index.ts'
import { prismaPoolOptions, readUrl, type UrlRules } from '../sql/driver/url.ts'

const serverKinds = ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'] as const

export type ServerKind = (typeof serverKinds)[number]

/** The servers and options that a URL names. */
export interface ConnectionTarget {
  /** One for each host that the URL lists. */
  readonly hosts: readonly pg.ClientConfig[]
  /** The values of pg's `ssl` to try at each host, in order. */
  readonly encryptions: readonly pg.ClientConfig['ssl'][]
  readonly requiresChannelBinding: boolean
  readonly serverKind: ServerKind
  /** Whether the URL says that it leads to a pooler. */
  readonly pooled: boolean
  /** Run-time parameters. They are set after connecting, since a pooler refuses them at start-up. */
  readonly settings: Readonly<Record<string, string>>
}

const flag = ['true', 'false']

/** The options that pg reads as they are. */
const passedOn: UrlRules['options'] = {
  host: 'any',
  port: 'any',
  user: 'any',
  password: 'any',
  options: 'any',
  application_name: 'any',
  sslnegotiation: ['postgres', 'direct'],
}

const rules: UrlRules = {
  schemes: ['postgres', 'postgresql'],
  options: {
    sslmode: ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'],
    sslrootcert: 'any',
    sslcert: 'any',
    sslkey: 'any',
    ssl: [...flag, '1', '0', 'no-verify'],
    sslaccept: ['strict', 'accept_invalid_certs'],
    uselibpqcompat: flag,
    channel_binding: ['disable', 'prefer', 'require'],
    target_session_attrs: serverKinds,
    pgbouncer: flag,
    schema: 'any',
    statement_timeout: 'any',
    ...passedOn,
    // The rest have no effect. Supabase adds the last two for its own statistics.
    connect_timeout: 'any',
    gssencmode: ['disable', 'prefer'],
    ...prismaPoolOptions,
    supa: 'any',
    workaround: 'any',
  },
}

/** The paths of certificates start at the federation file's folder. */
export function targetOf(source: SourceOptions): ConnectionTarget {
  return readUrl(source, rules, (address, options) => {
    const [, start, hosts = '', path] = /^(\w+:\/\/(?:[^/]*@)?)([^/]*)(.*)$/s.exec(address) ?? []
    const query = new URLSearchParams([...options].filter(([option]) => option in passedOn))
    const [schema, timeout] = [options.get('schema'), options.get('statement_timeout')]
    return {
      hosts: hosts.split(',').map((host) => ({
        ...toClientConfig(parse(`${start}${host}${path}?${query}`)),
        enableChannelBinding: (options.get('channel_binding') ?? 'disable') !== 'disable',
        keepAlive: true,
        keepAliveInitialDelayMillis: 10_000,
      })),
      encryptions: encryptionsOf(tlsOf(options), source.folder, options.get('sslrootcert') === 'system'),
      requiresChannelBinding: options.get('channel_binding') === 'require',
      serverKind: serverKinds.find((kind) => kind === options.get('target_session_attrs')) ?? 'any',
      pooled: options.get('pgbouncer') === 'true',
      settings: { ...(schema && { search_path: schema }), ...(timeout && { statement_timeout: timeout }) },
    }
  })
}

function encryptionsOf({ mode, files }: Tls, folder: string, system: boolean): ConnectionTarget['encryptions'] {
  const given: ConnectionOptions = {
    ...(system && { ca: systemAuthorities() }),
    ...Object.fromEntries(
      Object.entries(files).map(([key, path]) => [key, readFileSync(resolve(folder, path), 'utf8')]),
    ),
  }
  const unverified = { ...given, rejectUnauthorized: false }
  switch (mode) {
    case undefined:
      // `pg` reads PGSSLMODE itself if it is given no value.
      return process.env.PGSSLMODE ? [undefined] : [false, unverified]
    case 'disable':
      return [false]
    case 'allow':
      return [false, unverified]
    case 'prefer':
      return [unverified, false]
    case 'require':
      return [unverified]
    case 'verify-ca':
      return [{ ...given, checkServerIdentity: () => undefined }]
    case 'verify-full':
      return [given]
  }
}

/** Node.js's own authorities, and the operating system's. Before 22.15 it cannot read the latter. */
function systemAuthorities(): string[] | undefined {
  const { getCACertificates } = tls as { getCACertificates?(store: string): string[] }
  return getCACertificates && ['default', 'system'].flatMap((store) => getCACertificates(store))
}

/** With libpq's meanings: `require` encrypts and checks no certificate. */
export type SslMode = 'disable' | 'allow' | 'prefer' | 'require' | 'verify-ca' | 'verify-full'

export interface Tls {
  /** Absent if the URL says nothing about TLS. */
  readonly mode: SslMode | undefined
  /** The paths of the certificate authority, and of the client's certificate and key. */
  readonly files: { readonly ca?: string; readonly cert?: string; readonly key?: string }
}

/** Reconciles the ways to ask for TLS in a URL: libpq's options, those of `pg`, and Prisma's. */
export function tlsOf(options: URLSearchParams): Tls {
  const [root, cert, key] = ['sslrootcert', 'sslcert', 'sslkey'].map((option) => options.get(option) || undefined)
  // To Prisma, sslcert is the authority's certificate. A client's certificate always comes with a key.
  const ca = root ?? (key ? undefined : cert)
  const files = { ...(ca && ca !== 'system' && { ca }), ...(cert && key && { cert, key }) }
  const mode = modeOf(options, ca !== undefined, Boolean(ca ?? key))
  if (ca === 'system' && mode !== 'verify-full') throw new Error('sslrootcert=system needs sslmode=verify-full')
  if (mode === 'verify-ca' && !ca) throw new Error('sslmode=verify-ca needs sslrootcert')
  const needsTls = options.get('channel_binding') === 'require' || options.get('sslnegotiation') === 'direct'
  if (!needsTls) return { mode, files }
  if (mode === 'disable') throw new Error('channel_binding=require and sslnegotiation=direct need TLS')
  return { mode: mode?.startsWith('verify') ? mode : 'require', files }
}

function modeOf(options: URLSearchParams, hasAuthority: boolean, hasFiles: boolean): SslMode | undefined {
  const [ssl, accept] = [options.get('ssl'), options.get('sslaccept')]
  const asked = options.get('sslmode') ?? (ssl === 'no-verify' ? ssl : undefined)
  if (asked === 'disable') return asked
  if (accept === 'strict' || asked === 'verify-full') return 'verify-full'
  if (asked === 'no-verify' || accept === 'accept_invalid_certs') return 'require'
  const likeLibpq = options.get('uselibpqcompat') === 'true' && options.get('sslrootcert') !== 'system'
  // pg takes these for verify-full too, and a URL that relies on that must not lose the check.
  if (asked === 'prefer' || asked === 'allow') return likeLibpq ? asked : 'verify-full'
  if (asked && likeLibpq) return asked === 'require' && !hasAuthority ? 'require' : 'verify-ca'
  if (asked || hasFiles || ssl === 'true' || ssl === '1') return 'verify-full'
  if (ssl !== null) return 'disable'
  return options.get('sslnegotiation') === 'direct' ? 'verify-full' : undefined
}
