/**
 * The GraphQL endpoint. Yoga speaks the protocol, but a plain POST of a text that has been seen before needs none of
 * that, and goes straight to the service. Both ways end in `answer`, so they cannot differ.
 */
import type { Caller } from '../catalog/config/typing.ts'
import type { GraphqlRequest, GraphqlService } from '../graphql/contract.ts'
import type { Limits } from '../runtime/limits.ts'
import { Admission } from './admission.ts'
import type { Exchange, Reply, Route } from './contract.ts'
import { graphiql } from './graphiql.ts'
import { isPlainRequest, readParams } from './params.ts'
import { GraphqlOverHttp, jsonType } from './protocol.ts'
import { statusOf } from './replies.ts'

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
