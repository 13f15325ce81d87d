/** Sends a follower's mutations to the coordinator. The follower has authenticated the caller, and the coordinator trusts it. */
import { type Cluster, lostOutcome } from '../cluster/index.ts'
import type {
  GraphqlOutcome,
  GraphqlRequest,
  GraphqlService,
  RequestContext,
  ServiceOptions,
} from '../graphql/index.ts'

export function forwarding(cluster: Cluster, service: () => GraphqlService): ServiceOptions['forward'] {
  const send = cluster.atCoordinator('mutation', ({ signal }, request: GraphqlRequest, context: RequestContext) =>
    service().execute(request, { ...context, signal }),
  )

  /** With an idempotency key, the next coordinator can tell what became of a request that the last did not answer. */
  async function forward(
    { query, variables, operationName }: GraphqlRequest,
    given: RequestContext,
  ): Promise<GraphqlOutcome> {
    const { signal, caller, requestId, idempotencyKey, exactNumbers } = given
    let lost = false
    const ifLost = (): void => {
      lost = true
      if (idempotencyKey === undefined) throw lostOutcome()
    }
    const context = { caller, requestId, idempotencyKey, exactNumbers }
    const outcome = await send([{ query, variables, operationName }, context], { signal, ifLost }).catch(
      (error: unknown) => Promise.reject(lost ? lostOutcome() : error),
    )
    if (lost && outcome.code === 'LOG_UNAVAILABLE') throw lostOutcome()
    return outcome
  }

  return (request, context) => (cluster.role === 'coordinator' ? undefined : forward(request, context))
}
