import { resolve } from 'node:path'
import type pg from 'pg'
import { parse, toClientConfig } from 'pg-connection-string'
import type { SourceOptions } from '../../src/source/source.ts'
import { readUrl, type UrlRules } from '../sql/url.ts'

const rules: UrlRules = {
  schemes: ['postgres', 'postgresql'],
  options: {
    sslmode: ['disable', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'],
    sslrootcert: 'any',
    sslcert: 'any',
    sslkey: 'any',
    ssl: ['true', 'false', '1', '0', 'no-verify'],
    sslnegotiation: ['postgres', 'direct'],
    uselibpqcompat: ['true', 'false'],
    channel_binding: ['disable', 'prefer'],
    host: 'any',
    port: 'any',
    user: 'any',
    password: 'any',
    options: 'any',
    application_name: 'any',
    statement_timeout: 'any',
    connect_timeout: 'any',
  },
}

/** The URL as pg reads it, except that the paths of certificates start at the federation file's folder. */
export function configOf(source: SourceOptions): pg.ClientConfig {
  return readUrl(source, rules, (address, options) => {
    for (const option of ['sslrootcert', 'sslcert', 'sslkey']) {
      const path = options.get(option)
      if (path) options.set(option, resolve(source.folder, path))
    }
    // pg knows these two, and the parser that it exports does not.
    if (options.get('ssl') === 'no-verify' && !options.has('sslmode')) options.set('sslmode', 'no-verify')
    if (options.get('ssl') === 'false') options.set('ssl', '0')
    return {
      ...toClientConfig(parse(`${address}?${options}`)),
      enableChannelBinding: (options.get('channel_binding') ?? 'disable') !== 'disable',
      keepAlive: true,
      keepAliveInitialDelayMillis: 10_000,
    }
  })
}
