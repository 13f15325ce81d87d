import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import type { Caller } from '../catalog/index.ts'

/** A listener for `node:http`, a middleware or route for Express, and a route for Fastify. It never rejects. */
export interface Handler {
  (request: HostRequest, response: HostResponse, next?: () => void): Promise<void>
  /** True if there is no `auth` and `insecure` is not set, so it may be served on a loopback address only. */
  readonly loopbackOnly: boolean
}

export type HostRequest = IncomingMessage | { readonly raw: IncomingMessage }
export type HostResponse = ServerResponse | { readonly raw: ServerResponse; hijack(): unknown }

export interface HandlerOptions {
  /** Served beside the handler's own routes, or in their place. */
  readonly routes?: readonly Route[] | undefined
  /** Serves any address and host name even without `auth`. */
  readonly insecure?: boolean | undefined
}

export interface Route {
  /** `/metrics` is just that path; `/console/*` is `/console` and all below it. */
  readonly path: string
  /** An `EntenteError` that it throws is answered as JSON, with a fitting status. */
  answer(exchange: Exchange): Reply | Promise<Reply>
}

/** One request. A route is open to everybody until it calls `caller` or `admin`. */
export interface Exchange {
  readonly request: IncomingMessage
  /** From where the handler is mounted, without the query string or a closing slash. */
  readonly path: string
  readonly requestId: string
  /** Fires when the client hangs up. It lives as long as the connection, so listeners must be removed. */
  readonly signal: AbortSignal
  header(name: string): string | undefined
  /** Who sent it. Throws if `auth` does not let them in; without `auth`, if a page of another origin sent it. */
  caller(): Caller | Promise<Caller>
  /** Rejects unless the admin sent it. */
  admin(): Promise<void>
  /** Within `limits.bodyBytes`. It can be read once. */
  body(): Promise<Body>
}

/** A framework may have parsed the body before the handler saw it. */
export type Body = string | { readonly parsed: unknown }

export interface Reply {
  readonly status: number
  /** Of `content-type`. JSON by default. */
  readonly type?: string | undefined
  readonly headers?: OutgoingHttpHeaders | undefined
  readonly body: string | Uint8Array
}
