import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { createServer, type Server, type ServerResponse } from 'node:http'
import { type AddressInfo, isIPv6 } from 'node:net'
import { EntenteError, messageOf, quote } from '../runtime/index.ts'
import type { Handler } from './contract.ts'
import { isLoopback } from './handler.ts'

export interface ServeOptions {
  /** 4000 by default; 0 takes any that is free. */
  readonly port?: number | undefined
  /** 127.0.0.1 by default. */
  readonly host?: string | undefined
}

export interface Serving {
  /** As in `http://127.0.0.1:4000`. */
  readonly url: string
  readonly port: number
  /** Gives the requests from now on to another handler. Throws if that one may not be served at this address. */
  use(handler: Handler): void
  /** Takes no more requests, and waits for those that run; after `graceMs` it cuts them off. */
  close(graceMs?: number): Promise<void>
}

/** Longer than the minute for which load balancers keep a connection, so that we never close one that they reuse. */
const keepAliveMs = 65_000
const headersMsMax = 20_000
/** To receive a whole request. */
const requestMsMax = 120_000
const idleCheckMs = 20

export async function serve(first: Handler, { port = 4000, host = '127.0.0.1' }: ServeOptions = {}): Promise<Serving> {
  const cannotListen = (cause: unknown): never => {
    const isTaken = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE'
    const reason = isTaken ? 'the port is in use; choose another with --port' : messageOf(cause)
    throw new EntenteError('BAD_CONFIG', `cannot listen on ${host}:${port}: ${reason}`, { cause })
  }
  const { address } = await lookup(host || '0.0.0.0').catch(cannotListen)
  const allowed = (handler: Handler): Handler => {
    if (!handler.loopbackOnly || isLoopback(address)) return handler
    const cure = 'set auth in the federation file, or pass --insecure'
    throw new EntenteError('BAD_CONFIG', `without auth, whoever reaches ${quote(host)} would be the admin; ${cure}`)
  }
  let handler = allowed(first)
  const server = createServer(
    { keepAliveTimeout: keepAliveMs, headersTimeout: headersMsMax, requestTimeout: requestMsMax },
    (request, response: ServerResponse) => {
      if (!server.listening) response.shouldKeepAlive = false
      void handler(request, response)
    },
  )
  try {
    await once(server.listen({ port, host: address, backlog: 4096 }), 'listening')
  } catch (error) {
    cannotListen(error)
  }
  const bound = (server.address() as AddressInfo).port
  return {
    url: `http://${isIPv6(host) ? `[${host}]` : host}:${bound}`,
    port: bound,
    use(next) {
      handler = allowed(next)
    },
    close: (graceMs = 30_000) => drain(server, graceMs),
  }
}

async function drain(server: Server, graceMs: number): Promise<void> {
  const idle = setInterval(() => server.closeIdleConnections(), idleCheckMs)
  const cutOff = setTimeout(() => server.closeAllConnections(), graceMs)
  await new Promise((resolve) => server.close(resolve))
  clearInterval(idle)
  clearTimeout(cutOff)
}
