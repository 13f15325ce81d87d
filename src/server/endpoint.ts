/**
 * The GraphQL endpoint. Yoga speaks the protocol, but a plain POST of a text that has been seen before needs none of
 * that, and goes straight to the service. Both ways end in `answer`, so they cannot differ.
 */

import type { GraphQLParams, Plugin, YogaServerInstance } from 'graphql-yoga'
import { LRUCache } from 'lru-cache'
import type { Caller } from '../catalog/index.ts'
import { type GraphqlRequest, type GraphqlService, scanJson } from '../graphql/index.ts'
import { isAbsent } from '../query/index.ts'
import { badInput, EntenteError, type Limits, limitExceeded, messageOf, onAbort, quote } from '../runtime/index.ts'
import { isPlainObject, parseJson } from '../values/index.ts'
import type { Exchange, Reply, Route } from './contract.ts'
import { graphiql } from './graphiql.ts'
import { HttpError, statusOf, tryLater } from './replies.ts'

export function graphqlRoute(service: GraphqlService, limits: Limits): Route {
  const admission = new Admission(limits)
  const protocol = new GraphqlOverHttp()

  async function answer(
    exchange: Exchange,
    caller: Caller,
    request: GraphqlRequest,
    exactNumbers: boolean,
    type: string,
  ): Promise<Reply> {
    const { signal, requestId } = exchange
    const queriesOnly = exchange.request.method === 'GET'
    const turn = admission.enter(signal)
    if (turn) await turn
    try {
      const { text, operation, code } = await service.execute(request, {
        caller,
        signal,
        requestId,
        idempotencyKey: exchange.header('idempotency-key'),
        analyze: exchange.header('x-entente-explain') === 'analyze',
        queriesOnly,
        exactNumbers,
      })
      if (queriesOnly && operation === 'mutation') return { status: 405, type, headers: { allow: 'POST' }, body: text }
      // Clients that ask for plain JSON read errors only from a 200.
      return { status: code && !operation && type !== jsonType ? statusOf(code) : 200, type, body: text }
    } finally {
      admission.leave()
    }
  }

  return {
    path: '/graphql',
    async answer(exchange) {
      const { method, headers } = exchange.request
      if (method === 'GET' && headers.accept?.includes('text/html')) return graphiql()
      const caller = await exchange.caller()
      const { params, exactNumbers } = await readParams(exchange, limits)
      const known = method === 'POST' ? protocol.knownType(headers.accept) : undefined
      if (known && isPlainRequest(params) && service.isCached(params.query, caller.role)) {
        return answer(exchange, caller, params, exactNumbers, known)
      }
      const { request, type } = await protocol.negotiate(exchange, params)
      return answer(exchange, caller, request, exactNumbers, type)
    },
  }
}

// A request's parameters, read within the limits and with every digit of their numbers.

const jsonBody = /^application\/(?:graphql\+)?json\s*(?:[;,]|$)/i
const graphqlBody = /^application\/graphql\s*(?:[;,]|$)/i

async function readParams(exchange: Exchange, limits: Limits): Promise<{ params: unknown; exactNumbers: boolean }> {
  const { method, url = '', headers } = exchange.request
  if (method !== 'POST') return { params: fromQueryString(url, limits), exactNumbers: true }
  const type = headers['content-type'] ?? ''
  const isJson = jsonBody.test(type)
  // The types of forms are refused, since a browser sends those to another origin without asking it first.
  if (!isJson && !graphqlBody.test(type)) throw new HttpError(415, 'BAD_INPUT', 'Content-Type must be application/json')
  const body = await exchange.body()
  if (typeof body !== 'string') return { params: body.parsed, exactNumbers: false }
  return { params: isJson ? readJson(body, 'the body', limits) : { query: body }, exactNumbers: true }
}

function fromQueryString(url: string, limits: Limits): object {
  const search = new URLSearchParams(url.includes('?') ? url.slice(url.indexOf('?')) : '')
  const text = (name: string): string | undefined => search.get(name) || undefined
  const json = (name: string): unknown => readJson(text(name) ?? 'null', name, limits)
  return {
    query: text('query'),
    operationName: text('operationName'),
    variables: json('variables'),
    extensions: json('extensions'),
  }
}

function readJson(text: string, what: string, limits: Limits): unknown {
  scanJson(text, limits)
  try {
    return parseJson(text)
  } catch (error) {
    throw badInput(what, `is not JSON: ${messageOf(error)}`)
  }
}

/** Whether the parameters are beyond doubt just what the protocol asks for. */
function isPlainRequest(params: unknown): params is GraphqlRequest {
  if (!isPlainObject(params) || typeof params.query !== 'string') return false
  for (const name in params) {
    const value = params[name]
    if (name === 'query' || isAbsent(value)) continue
    const isMap = (name === 'variables' || name === 'extensions') && isPlainObject(value)
    if (!isMap && !(name === 'operationName' && typeof value === 'string')) return false
  }
  return true
}

// GraphQL over HTTP, by Yoga: it judges a request's method and parameters, and chooses the response's media type.

const jsonType = 'application/json; charset=utf-8'

interface Context {
  readonly params: unknown
}

const acceptHeadersMax = 100
const messageLengthMax = 300

class GraphqlOverHttp {
  #yoga: Promise<YogaServerInstance<Context, object>> | undefined
  /** Yoga's choices, by `Accept` header. */
  readonly #types = new LRUCache<string, string>({ max: acceptHeadersMax })

  knownType(accept = '*/*'): string | undefined {
    return this.#types.get(accept)
  }

  /** Throws the refusal, if the request breaks the protocol. */
  async negotiate(exchange: Exchange, params: unknown): Promise<{ request: GraphqlRequest; type: string }> {
    const { method = 'GET', headers } = exchange.request
    const accept = headers.accept ?? '*/*'
    this.#yoga ??= startYoga()
    const yoga = await this.#yoga
    const verdict = await yoga.fetch('http://entente/graphql', { method, headers: { accept } }, { params })
    const type = verdict.headers.get('content-type') ?? ''
    if (!type.includes('json')) throw new HttpError(406, 'BAD_INPUT', 'Accept must allow application/json')
    const { errors } = (await verdict.json()) as { errors?: { message: string }[] }
    if (errors?.[0]) {
      const message = errors[0].message.slice(0, messageLengthMax)
      if (verdict.status === 405) throw new HttpError(405, 'BAD_INPUT', message, { allow: 'GET, POST' })
      throw new HttpError(400, 'BAD_INPUT', message)
    }
    const request = params as GraphqlRequest
    if (!isAbsent(request.operationName) && typeof request.operationName !== 'string') {
      throw badInput('operationName', `expected a name, not ${quote(request.operationName)}`)
    }
    this.#types.set(accept, type)
    return { request, type }
  }
}

/** Loaded on first use, so that a program that serves no HTTP does not wait for it. */
async function startYoga(): Promise<YogaServerInstance<Context, object>> {
  const { createYoga } = await import('graphql-yoga')
  const judgeOnly: Plugin<object, Context> = {
    onRequestParse: ({ serverContext, setRequestParser }) =>
      setRequestParser(() => serverContext.params as GraphQLParams),
    onParams: ({ setParamsHandler }) => setParamsHandler(() => ({ data: null })),
  }
  return createYoga<Context, object>({
    plugins: [judgeOnly],
    cors: false,
    graphiql: false,
    landingPage: false,
    logging: false,
    multipart: false,
    parserAndValidationCache: false,
  })
}

/** Lets `limits.concurrency` requests run and `limits.queueLength` wait, in order of arrival. The rest are shed. */
class Admission {
  readonly #limits: Limits
  readonly #waiting = new Set<() => void>()
  #running = 0

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** `undefined` if the request may run at once. Each that gets in must `leave`. */
  enter(signal: AbortSignal): Promise<void> | undefined {
    if (this.#running < this.#limits.concurrency) {
      this.#running++
      return undefined
    }
    if (this.#waiting.size >= this.#limits.queueLength) throw this.#overloaded('queueLength', 'too many requests wait')
    return this.#wait(signal)
  }

  leave(): void {
    const [next] = this.#waiting
    if (next) next()
    else this.#running--
  }

  #wait(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const end = (error?: EntenteError): void => {
        this.#waiting.delete(admit)
        clearTimeout(timer)
        stopListening()
        if (error) reject(error)
        else resolve()
      }
      const admit = (): void => end()
      const hangUp = (): void => end(new EntenteError('TIMEOUT', 'the client hung up'))
      const timer = setTimeout(
        () => end(this.#overloaded('queryMs', 'the request waited too long')),
        this.#limits.queryMs,
      )
      const stopListening = onAbort(signal, hangUp)
      this.#waiting.add(admit)
      if (signal.aborted) hangUp()
    })
  }

  #overloaded(limit: keyof Limits, what: string): EntenteError {
    return tryLater('LIMIT_EXCEEDED', limitExceeded(this.#limits, limit, `the server is overloaded; ${what}`).message)
  }
}
