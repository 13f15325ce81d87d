/** The library's entry point: opens a federation, and gives its queries, transactions and HTTP handler. */

import {
  type AnySchema,
  type Catalog,
  type Find,
  loadCatalog,
  type PlainRow,
  type SchemaOf,
  type TransactionOptions,
  type Tx,
} from '../catalog/index.ts'
import { routedTransaction, type Transact } from '../cluster/index.ts'
import { type Engine, type EngineOptions, find, openEngine } from '../engine/index.ts'
import {
  createGraphqlService,
  type GraphqlResponse,
  type GraphqlService,
  type RequestContext,
} from '../graphql/index.ts'
import { observeCall } from '../observe/index.ts'
import { readOptions } from '../query/index.ts'
import { badInput, quote } from '../runtime/index.ts'
import { createHandler, type Handler, type HandlerOptions } from '../server/index.ts'
import { readLockClaims } from '../transaction/index.ts'
import { forwarding } from './forwarding.ts'

type Options = EngineOptions & HandlerOptions

export type FederationOptions = Pick<Options, 'logger' | 'insecure' | 'disabledPasses'>

export interface GraphqlOptions extends Pick<RequestContext, 'caller' | 'idempotencyKey' | 'analyze' | 'signal'> {
  readonly operationName?: string | undefined
}

export interface Federation<S = AnySchema> {
  /**
   * Runs a GraphQL query or mutation. It never rejects: a failure is in `errors`. The caller is the admin unless the
   * options name another.
   *
   * @example
   * const { data, errors } = await federation.graphql(
   *   'query ($id: Int!) { customer_by_pk(id: $id) { name balance } }',
   *   { id: 10 },
   * )
   */
  graphql<Data = Record<string, unknown>>(
    query: string,
    variables?: Readonly<Record<string, unknown>>,
    options?: GraphqlOptions,
  ): Promise<GraphqlResponse<Data>>
  /**
   * Reads an entity's rows outside any transaction, from one consistent state of the federation.
   *
   * @example
   * const richest = await federation.find('customer', { order_by: { balance: 'desc' }, limit: 10 })
   */
  readonly find: Find<S>
  /**
   * Runs `body` as one global transaction, which commits if it returns and rolls back if it throws. The body runs again
   * if it loses a conflict, so it must have no other effects.
   *
   * @example
   * await federation.transaction(async (tx) => {
   *   await tx.update('customer', { where: { id: { _eq: 10 } }, _inc: { balance: '-25.50' } })
   *   await tx.update('customer', { where: { id: { _eq: 11 } }, _inc: { balance: '25.50' } })
   * })
   */
  transaction<T>(body: (tx: Tx<S>) => Promise<T> | T, options?: TransactionOptions<S>): Promise<T>
  /**
   * Serves the federation's routes in `node:http`, Express or Fastify.
   *
   * @example
   * createServer(federation.handler).listen(4000, '127.0.0.1')
   */
  readonly handler: Handler
  /** Lets running transactions end, then closes every connection. */
  close(): Promise<void>
  /** The layers beneath, for tools and tests. They may change in any release. */
  readonly internals: { readonly engine: Engine; readonly service: GraphqlService }
}

/**
 * Opens a federation from its definition, or from the path of its file. Without an argument, it opens the
 * `federation.config` file of the current folder. Transactions that an earlier process left unfinished are recovered.
 *
 * @example
 * import config from './federation.config.ts'
 *
 * const federation = await openFederation(config)
 * console.log(await federation.find('customer', { limit: 5 }))
 * await federation.close()
 */
export async function openFederation<const Config extends object | string = string>(
  configOrPath?: Config,
  options?: FederationOptions,
): Promise<Federation<SchemaOf<Config>>> {
  return (await openCatalog(await loadCatalog(configOrPath), options)) as unknown as Federation<SchemaOf<Config>>
}

export async function openCatalog(catalog: Catalog, options: Options = {}): Promise<Federation> {
  const engine = await openEngine(catalog, options)
  const { cluster } = engine
  const service: GraphqlService = createGraphqlService(engine, {
    prepareDistributed: engine.prepareDistributed,
    forward: cluster && forwarding(cluster, () => service),
  })
  const transactHere: Transact<TransactionOptions> = async (body, how, signal) => {
    readOptions(how, ['retries', 'timeoutMs', 'locks'], 'transaction')
    return engine.transactions.run(async ({ tx }) => body(tx), {
      retries: readCount(how.retries, 'retries', 0),
      timeoutMs: readCount(how.timeoutMs, 'timeoutMs', 1),
      claims: how.locks && readLockClaims(catalog, how.locks),
      signal,
    })
  }
  const transact = cluster ? routedTransaction(cluster, transactHere) : transactHere
  return {
    async graphql<Data>(query: string, variables?: PlainRow, { operationName, ...context }: GraphqlOptions = {}) {
      return (await service.run({ query, variables, operationName }, context)) as GraphqlResponse<Data>
    },
    find: ((entity, how) => observeCall(engine, 'find', () => find(engine, entity, how))) as Find,
    transaction: (body, how = {}) => observeCall(engine, 'transaction', () => transact(body, how)) as Promise<never>,
    handler: createHandler(engine, service, options),
    close: () => engine.close(),
    internals: { engine, service },
  }
}

/** The longest that a timer can wait. */
const countMax = 2 ** 31 - 1

function readCount(count: number | undefined, path: string, least: number): number | undefined {
  if (count === undefined || (Number.isInteger(count) && count >= least && count <= countMax)) return count
  throw badInput(path, `expected a whole number from ${least} to ${countMax}, not ${quote(count)}`)
}
