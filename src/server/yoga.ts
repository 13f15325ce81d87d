/**
 * Serves GraphQL over HTTP with Yoga, for the requests that miss the endpoint's fast path.
 *
 * Yoga checks the method and the parameters, runs its plugins, negotiates the media type, and builds the response. Two
 * of its stages are replaced: the parameters come from the endpoint, which reads them within the limits and without
 * rounding numbers, and the operation is executed by Entente's planner instead of by resolvers.
 */
import type { IncomingMessage } from 'node:http'
import type { GraphQLError } from 'graphql'
import { createGraphQLError, createYoga, type GraphQLParams, type Plugin } from 'graphql-yoga'
import type { GraphqlOutcome, GraphqlRequest } from '../graphql/index.ts'
import { isAbsent } from '../query/index.ts'
import { badInput, quote } from '../runtime/index.ts'
import type { Reply } from './contract.ts'
import { HttpError, statusOf } from './replies.ts'

/** One request on its way through Yoga. */
interface Call {
  readonly params: unknown
  execute(request: GraphqlRequest): Promise<GraphqlOutcome>
  /** Set if it failed outside `execute`'s outcome. The handler reports that, as it does for every route. */
  failure?: Error
}

interface Context {
  readonly call: Call
}

const messageLengthMax = 300

const entente: Plugin<Context, Context> = {
  onRequestParse({ request, serverContext, setRequestParser }) {
    // Yoga negotiates only after the execution, which is too late to refuse a mutation.
    if (!acceptsJson(request.headers.get('accept') || '*/*')) {
      throw new HttpError(406, 'BAD_INPUT', 'Accept must allow application/json')
    }
    setRequestParser(() => serverContext.call.params as GraphQLParams)
  },

  onParams({ context: { call }, setParamsHandler }) {
    setParamsHandler(async ({ request, params }) => {
      if (!isAbsent(params.operationName) && typeof params.operationName !== 'string') {
        throw badInput('operationName', `expected a name, not ${quote(params.operationName)}`)
      }
      const outcome = await call.execute(params as GraphqlRequest)
      // The text is final, with every digit of its numbers. Yoga takes only the status from `errors`.
      return { stringify: () => outcome.text, errors: statusErrors(outcome, request.method) }
    })
  },

  onResultProcess({ result, serverContext: { call } }) {
    const [error] = 'errors' in result && !result.stringify ? (result.errors ?? []) : []
    if (error) call.failure = error.originalError ?? protocolError(error)
  },
}

const yoga = createYoga<Context, object>({
  // Further plugins go here, such as users' own, or one whose handler returns a subscription's async iterable.
  plugins: [entente],
  // The handler serves these for all routes alike, or does not offer them.
  cors: false,
  graphiql: false,
  landingPage: false,
  logging: false,
  maskedErrors: false,
  multipart: false,
  parserAndValidationCache: false,
})

/** Rejects with an `EntenteError` if the request breaks the protocol or is not admitted. */
export async function serveWithYoga({ method = 'GET', headers }: IncomingMessage, call: Call): Promise<Reply> {
  const fields = Object.entries(headers).flatMap(([name, value]) => (name.startsWith(':') ? [] : [[name, `${value}`]]))
  // The handler has routed the request, and may be mounted at any path.
  const response = await yoga.fetch('http://entente/graphql', { method, headers: Object.fromEntries(fields) }, { call })
  if (call.failure) throw call.failure
  // Yoga's `Headers` class keeps the letter case of names.
  const sent = Array.from(response.headers, ([name, value]) => [name.toLowerCase(), value] as const)
  const { 'content-type': type, 'content-length': _, ...others } = Object.fromEntries(sent)
  return { status: response.status, type, headers: others, body: await response.text() }
}

/** With `spec`, Yoga applies the status only for `application/graphql-response+json`, as the specification asks. */
function statusErrors({ operation, code }: GraphqlOutcome, method: string): GraphQLError[] {
  const withHttp = (http: object): GraphQLError[] => [createGraphQLError(code ?? '', { extensions: { http } })]
  if (method === 'GET' && operation === 'mutation') return withHttp({ status: 405, headers: { allow: 'POST' } })
  return code && !operation ? withHttp({ status: statusOf(code), spec: true }) : []
}

function protocolError({ message, extensions }: GraphQLError): HttpError {
  const text = message.slice(0, messageLengthMax)
  return extensions.http?.status === 405
    ? new HttpError(405, 'BAD_INPUT', text, { allow: 'GET, POST' })
    : new HttpError(400, 'BAD_INPUT', text)
}

function acceptsJson(accept: string): boolean {
  const ranges = accept.replace(/\s/g, '').toLowerCase().split(',')
  return ranges.some((range) => {
    const [type = '', ...parameters] = range.split(';')
    const charset = parameters.find((parameter) => parameter.includes('charset=')) ?? 'charset=utf-8'
    return charset === 'charset=utf-8' && /^(?:\*|application)\/(?:\*|json|graphql-response\+json)(?:\/|$)/.test(type)
  })
}
