/**
 * Without `auth`, whoever reaches the port is the admin, and any web page can make its visitor's browser reach it.
 * Such a request gives itself away by its `Origin` or `Sec-Fetch-Site`; or, if the page has pointed its own domain at
 * this machine, by its `Host`.
 */
import type { IncomingMessage } from 'node:http'
import { isIP } from 'node:net'
import { EntenteError, quote } from '../runtime/errors.ts'

const loopback = /^(?:(?:::ffff:)?127(?:\.\d{1,3}){3}|::1)$/i
const localName = /^(?:[\w.-]+\.)?localhost\.?$/i

export const isLoopback = (address: string): boolean => loopback.test(address)

export function refuseForeignPages({ headers }: IncomingMessage): void {
  const { origin, host, 'sec-fetch-site': site } = headers
  const isOwn =
    site === undefined
      ? origin === undefined || (URL.canParse(origin) && new URL(origin).host === host?.toLowerCase())
      : site === 'same-origin' || site === 'none'
  if (!isOwn) throw new EntenteError('FORBIDDEN', 'a page of another origin is let in only where auth is set')
}

export function refuseForeignNames({ headers: { host }, socket }: IncomingMessage): void {
  if (host === undefined || host.startsWith('127.0.0.1:') || !isLoopback(socket.localAddress ?? '')) return
  const name = host.replace(/:\d*$/, '').replace(/^\[(.*)\]$/, '$1')
  if (localName.test(name) || isIP(name) !== 0) return
  throw new EntenteError('FORBIDDEN', `without auth, this server answers as localhost only, not as ${quote(name)}`)
}
