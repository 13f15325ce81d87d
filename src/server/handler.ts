/** Routes a request, applies the CORS and origin checks, and writes the reply. */
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { isIP } from 'node:net'
import { authWarnings } from '../catalog/index.ts'
import type { Engine } from '../engine/index.ts'
import { coded, type GraphqlService } from '../graphql/index.ts'
import { inClientsTrace, logFailure } from '../observe/index.ts'
import { admin } from '../query/index.ts'
import { EntenteError, quote } from '../runtime/index.ts'
import { consoleRoute } from './admin.ts'
import { adminSecretHeader, createAuthenticate } from './auth.ts'
import type { Handler, HandlerOptions, HostRequest, HostResponse, Reply, Route } from './contract.ts'
import { graphqlRoute } from './endpoint.ts'
import { BodyReader, type ExchangeDeps, HttpExchange } from './exchange.ts'
import { liveness, readiness } from './health.ts'
import { metricsRoute } from './metrics.ts'
import { errorReply, HttpError } from './replies.ts'

/** What Express and Fastify add to a request. */
interface FrameworkFields {
  readonly body?: unknown
  readonly baseUrl?: string
  readonly route?: unknown
}

export function createHandler(engine: Engine, service: GraphqlService, options: HandlerOptions = {}): Handler {
  const { auth, limits } = engine.catalog
  for (const warning of authWarnings(auth)) engine.logger.warn({}, warning)
  const loopbackOnly = !auth && !options.insecure
  const deps: ExchangeDeps = { bodies: new BodyReader(limits), identify: identifier(engine, loopbackOnly) }
  const graphql = graphqlRoute(service, limits)
  const forOperators = [liveness, readiness(engine), metricsRoute(engine), consoleRoute(engine, service)]
  const routeOf = router([...(options.routes ?? []), graphql, ...forOperators])

  const failure = (thrown: unknown, { requestId, path, isAdmin }: HttpExchange): Reply => {
    const error = coded(thrown)
    const reply = errorReply(error, isAdmin ? undefined : 'anybody')
    logFailure(engine.logger, error, requestId)
    engine.logger.debug({ requestId, path, status: reply.status, code: error.code }, 'a request was refused')
    engine.meters.refusal(reply.status)
    return reply
  }

  const handle = async (given: HostRequest, host: HostResponse, next?: () => void): Promise<void> => {
    const request = 'raw' in given ? given.raw : given
    const { body, baseUrl, route: chosen } = given as FrameworkFields
    const path = pathOf(request)
    // A framework that sends one path here, whatever its name, means the GraphQL endpoint.
    const meansGraphql = 'raw' in given || chosen || path.endsWith('/graphql') || (path === '' && (baseUrl || !next))
    const route = routeOf(path) ?? (meansGraphql ? graphql : undefined)
    if (!route && next) return next()

    const exchange = new HttpExchange(request, path, body, deps)
    const response = takeOver(host)
    // Unlike cookies, these credentials are never sent automatically, so CORS can allow every origin.
    const allowsCors = auth !== undefined && route === graphql && request.headers.origin !== undefined
    try {
      if (!route) throw new HttpError(404, 'BAD_INPUT', `there is nothing at ${quote(path)}; GraphQL is at /graphql`)
      const reply =
        allowsCors && request.method === 'OPTIONS'
          ? preflight(exchange)
          : await inClientsTrace(request.headers, () => route.answer(exchange))
      send(response, reply, exchange, allowsCors)
    } catch (error) {
      const reply = failure(error, exchange)
      if (!response.headersSent) send(response, reply, exchange, allowsCors)
    } finally {
      exchange.end()
    }
  }
  return Object.assign(handle, { loopbackOnly })
}

function identifier({ catalog: { auth } }: Engine, loopbackOnly: boolean): ExchangeDeps['identify'] {
  if (auth) {
    const authenticate = createAuthenticate(auth)
    return (exchange) => authenticate(exchange.header(adminSecretHeader), exchange.header('authorization'))
  }
  return ({ request }) => {
    refuseForeignPages(request)
    if (loopbackOnly) refuseForeignNames(request)
    return admin
  }
}

function router(routes: readonly Route[]): (path: string) => Route | undefined {
  const exact = new Map(routes.toReversed().map((route) => [route.path, route]))
  const wide = routes.filter((route) => route.path.endsWith('/*'))
  return (path) => exact.get(path) ?? wide.find((route) => `${path}/`.startsWith(route.path.slice(0, -1)))
}

function pathOf({ url = '' }: IncomingMessage): string {
  const mark = url.indexOf('?')
  const path = mark < 0 ? url : url.slice(0, mark)
  return path.endsWith('/') ? path.slice(0, -1) : path
}

function takeOver(response: HostResponse): ServerResponse {
  if (!('raw' in response)) return response
  response.hijack()
  return response.raw
}

function preflight(exchange: HttpExchange): Reply {
  const headers = {
    'access-control-allow-methods': 'GET, POST',
    'access-control-allow-headers': exchange.header('access-control-request-headers') ?? '',
    'access-control-max-age': '7200',
  }
  return { status: 200, headers, body: '' }
}

function send(response: ServerResponse, reply: Reply, { requestId }: HttpExchange, allowsCors: boolean): void {
  const headers: OutgoingHttpHeaders = {
    'content-type': reply.type ?? 'application/json; charset=utf-8',
    'content-length': Buffer.byteLength(reply.body),
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
    'x-request-id': requestId,
  }
  if (allowsCors) {
    headers['access-control-allow-origin'] = '*'
    headers['access-control-expose-headers'] = 'x-request-id, retry-after'
  }
  response.writeHead(reply.status, reply.headers ? { ...headers, ...reply.headers } : headers).end(reply.body)
}

const loopback = /^(?:(?:::ffff:)?127(?:\.\d{1,3}){3}|::1)$/i
const localName = /^(?:[\w.-]+\.)?localhost\.?$/i

export const isLoopback = (address: string): boolean => loopback.test(address)

/**
 * Without `auth`, whoever reaches the port is the admin, and any web page can make its visitor's browser reach it. Such
 * a cross-site request is recognised by its `Origin` or `Sec-Fetch-Site`.
 */
function refuseForeignPages({ headers }: IncomingMessage): void {
  const { origin, host, 'sec-fetch-site': site } = headers
  const isOwn =
    site === undefined
      ? origin === undefined || (URL.canParse(origin) && new URL(origin).host === host?.toLowerCase())
      : site === 'same-origin' || site === 'none'
  if (!isOwn) throw new EntenteError('FORBIDDEN', 'a page of another origin is let in only where auth is set')
}

/** A page that has pointed its own domain at this machine (DNS rebinding) is recognised by the `Host`. */
function refuseForeignNames({ headers: { host }, socket }: IncomingMessage): void {
  if (host === undefined || host.startsWith('127.0.0.1:') || !isLoopback(socket.localAddress ?? '')) return
  const name = host.replace(/:\d*$/, '').replace(/^\[(.*)\]$/, '$1')
  if (localName.test(name) || isIP(name) !== 0) return
  throw new EntenteError('FORBIDDEN', `without auth, this server answers as localhost only, not as ${quote(name)}`)
}
