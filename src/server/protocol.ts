/** GraphQL over HTTP, by Yoga: it judges a request's method and parameters, and chooses the response's media type. */
import type { GraphQLParams, Plugin, YogaServerInstance } from 'graphql-yoga'
import { LRUCache } from 'lru-cache'
import type { GraphqlRequest } from '../graphql/contract.ts'
import { isAbsent } from '../query/input.ts'
import { badInput, quote } from '../runtime/errors.ts'
import type { Exchange } from './contract.ts'
import { HttpError } from './replies.ts'

export const jsonType = 'application/json; charset=utf-8'

interface Context {
  readonly params: unknown
}

const acceptHeadersMax = 100
const messageLengthMax = 300

export class GraphqlOverHttp {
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
