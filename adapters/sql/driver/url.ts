/** Validates the options of a server's URL, for the engines that have one. */
import { messageOf, quote } from '../../../src/runtime/index.ts'
import type { SourceOptions } from '../../../src/source/index.ts'
import { sourceError } from './connection.ts'

/** What a server's URL may say. */
export interface UrlRules {
  readonly schemes: readonly [string, ...string[]]
  /** The options, each with its values if those are few. */
  readonly options: Readonly<Record<string, readonly string[] | 'any'>>
}

/** These configure Prisma's own pool, and have no effect here. */
export const prismaPoolOptions: UrlRules['options'] = {
  connection_limit: 'any',
  pool_timeout: 'any',
  socket_timeout: 'any',
  statement_cache_size: 'any',
}

/**
 * Checks a URL and passes its address and options to `read`. Any failure becomes `BAD_CONFIG`, and never quotes the
 * URL. Drivers ignore unknown options, so a typing error could otherwise leave a connection unencrypted.
 */
export function readUrl<T>(
  { name, url }: SourceOptions,
  rules: UrlRules,
  read: (address: string, options: URLSearchParams) => T,
): T {
  const [, scheme = '', authority, path = '', query = ''] = /^(\w+):\/\/([^/?#]*)([^?]*)\??(.*)$/s.exec(url) ?? []
  try {
    // The rest of a password with a bare / ? or # would be taken for a path or an option, and shown in errors.
    if (!rules.schemes.includes(scheme) || `${path}${query}`.includes('@')) throw new URIError()
    const options = new URLSearchParams(query)
    for (const [option, value] of options) check(rules, option, value)
    return read(`${scheme}://${authority}${path}`, options)
  } catch (error) {
    const form = `${rules.schemes[0]}://user:password@host:port/database, with any other @ / ? # percent-encoded`
    const malformed = error instanceof TypeError || error instanceof URIError
    throw sourceError(name, 'BAD_CONFIG', malformed ? `its URL is not of the form ${form}` : messageOf(error))
  }
}

function check({ options }: UrlRules, option: string, value: string): void {
  const values = Object.hasOwn(options, option) ? options[option] : undefined
  if (!values)
    throw new Error(`its URL has the option ${quote(option)}; the options are ${Object.keys(options).join(', ')}`)
  if (values === 'any' || values.includes(value)) return
  throw new Error(`${option} is ${quote(value)}, and must be one of ${values.join(', ')}`)
}
