/**
 * The GraphQL endpoint: reads a request's parameters, limits how many requests run at once, and executes them.
 *
 * Requests are served by Yoga (`yoga.ts`), except on the fast path. That takes a well-formed POST whose text has been
 * planned before, and whose `Accept` header Yoga has already chosen a media type for.
 */

import { LRUCache } from 'lru-cache'
import { type GraphqlOutcome, type GraphqlRequest, type GraphqlService, scanJson } from '../graphql/index.ts'
import { isAbsent } from '../query/index.ts'
import { badInput, EntenteError, invariant, type Limits, limitExceeded, messageOf, onAbort } from '../runtime/index.ts'
import { isPlainObject, parseJson } from '../values/index.ts'
import type { Exchange, Route } from './contract.ts'
import { graphiql } from './graphiql.ts'
import { HttpError, statusOf, tryLater } from './replies.ts'

const jsonType = 'application/json; charset=utf-8'
const acceptHeadersMax = 100

/** Loaded on first use, so that a program that serves no HTTP does not wait for it. */
let yoga: Promise<typeof import('./yoga.ts')> | undefined

export function graphqlRoute(service: GraphqlService, limits: Limits): Route {
  const admission = new Admission(limits)
  const typesByAccept = new LRUCache<string, string>({ max: acceptHeadersMax })

  return {
    path: '/graphql',
    async answer(exchange) {
      const { method, headers } = exchange.request
      const { accept = '*/*' } = headers
      if (method === 'GET' && accept.includes('text/html')) return graphiql()
      const caller = await exchange.caller()
      const { params, exactNumbers } = await readParams(exchange, limits)

      const execute = async (request: GraphqlRequest): Promise<GraphqlOutcome> => {
        const { signal, requestId } = exchange
        const turn = admission.enter(signal)
        if (turn) await turn
        try {
          return await service.execute(request, {
            caller,
            signal,
            requestId,
            idempotencyKey: exchange.header('idempotency-key'),
            analyze: exchange.header('x-entente-explain') === 'analyze',
            queriesOnly: method === 'GET',
            exactNumbers,
          })
        } finally {
          admission.leave()
        }
      }

      const type = method === 'POST' ? typesByAccept.get(accept) : undefined
      if (type && isPlainRequest(params) && service.isCached(params.query, caller.role)) {
        const { text, operation, code } = await execute(params)
        // Clients that ask for plain JSON read errors only from a 200.
        return { status: code && !operation && type !== jsonType ? statusOf(code) : 200, type, body: text }
      }
      yoga ??= import('./yoga.ts')
      const reply = await (await yoga).serveWithYoga(exchange.request, { params, execute })
      typesByAccept.set(accept, reply.type)
      return reply
    },
  }
}

const jsonBody = /^application\/(?:graphql\+)?json\s*(?:[;,]|$)/i
const graphqlBody = /^application\/graphql\s*(?:[;,]|$)/i

/** Reads within the limits. Numbers keep all their digits, unless a framework has already parsed the body. */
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

/** Whether the parameters are so clearly well formed that Yoga need not check them. */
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

/** Lets `limits.concurrency` requests run and `limits.queueLength` wait, in order of arrival. The rest are shed. */
class Admission {
  readonly #limits: Limits
  readonly #waiting = new Set<() => void>()
  #running = 0

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** Returns `undefined` if the request may run at once. Every admitted request must call `leave`. */
  enter(signal: AbortSignal): Promise<void> | undefined {
    if (this.#running < this.#limits.concurrency) {
      this.#running++
      return undefined
    }
    if (this.#waiting.size >= this.#limits.queueLength) throw this.#overloaded('queueLength', 'too many requests wait')
    return this.#wait(signal)
  }

  leave(): void {
    invariant(this.#running > 0, 'only an admitted request leaves')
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
