import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import tls, { type ConnectionOptions } from 'node:tls'
import type pg from 'pg'
import { parse, toClientConfig } from 'pg-connection-string'
import type { SourceOptions } from '../../src/source/source.ts'
import { prismaPoolOptions, readUrl, type UrlRules } from '../sql/driver/url.ts'
import { type Tls, tlsOf } from './tls.ts'

const serverKinds = ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'] as const

export type ServerKind = (typeof serverKinds)[number]

/** What a URL says. */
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
      // pg reads the variable where it is given no value.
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
