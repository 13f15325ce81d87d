/**
 * A request goes through four stages, of which a repeated one pays only for the second and the last:
 * its text is parsed and checked against the role's schema; its variables are checked; its fields become one query
 * value or a list of mutations; and the engine's answer is wrapped as text. No field has a resolver.
 */
import type { Span } from '@opentelemetry/api'
import { printSchema } from 'graphql'
import { LRUCache } from 'lru-cache'
import type { Caller, Catalog } from '../catalog/index.ts'
import type { Engine } from '../engine/index.ts'
import { type Explanation, OverBudget } from '../executor/index.ts'
import { inSpan, logFailure, reportRequest } from '../observe/index.ts'
import { admin, type Role } from '../query/index.ts'
import { badInput, EntenteError, type Limits, must, quote, unknownName } from '../runtime/index.ts'
import { isPlainObject, parseJson } from '../values/index.ts'
import type {
  GraphqlOutcome,
  GraphqlRequest,
  GraphqlResponse,
  GraphqlService,
  RequestContext,
  ServiceOptions,
} from './contract.ts'
import { readDocument } from './document.ts'
import { coded, responseError, responseErrors } from './errors.ts'
import { runMutation } from './mutations.ts'
import { type Operation, operationOf } from './operation.ts'
import { introspect, QueryCache } from './queries.ts'
import { RoleSchemas } from './schema/schemas.ts'
import { responseText, Variables } from './values.ts'

export function createGraphqlService(engine: Engine, options: ServiceOptions = {}): GraphqlService {
  return new Service(engine, options)
}

class Service implements GraphqlService {
  readonly #engine: Engine
  readonly #schemas: RoleSchemas
  readonly #reads: QueryCache
  readonly #forward: ServiceOptions['forward']
  readonly #operations: OperationCache

  constructor(engine: Engine, options: ServiceOptions) {
    this.#engine = engine
    this.#schemas = new RoleSchemas(engine.catalog)
    this.#operations = new OperationCache(this.#schemas, engine.catalog.limits)
    this.#reads = new QueryCache(engine, options)
    this.#forward = options.forward
  }

  execute(request: GraphqlRequest, context: RequestContext = {}): Promise<GraphqlOutcome> {
    return inSpan('request', (span) => this.#execute(request, context, span))
  }

  async #execute(request: GraphqlRequest, context: RequestContext, span: Span | undefined): Promise<GraphqlOutcome> {
    const startedAt = performance.now()
    const caller = context.caller ?? admin
    let kind: GraphqlOutcome['operation']
    let operationName: string | undefined
    let code: GraphqlOutcome['code']
    try {
      const operation = this.#operations.of(request, caller.role)
      operationName = operation.name
      const variables = this.#variables(operation, request, context)
      kind = operation.kind
      if (kind === 'mutation') {
        if (context.queriesOnly) throw new EntenteError('BAD_INPUT', 'a mutation must be sent by POST')
        const forwarded = this.#forward?.(request, context)
        if (forwarded) {
          const outcome = await forwarded
          code = outcome.code
          return outcome
        }
        const text = await runMutation(this.#engine, operation, variables, request, caller, context)
        return { text, operation: kind, code: undefined }
      }
      const { read, params } = this.#reads.plan(operation, variables, caller)
      const analyze = context.analyze === true && caller.role === undefined
      const answer = await this.#engine.read(read.prepared, params, {
        relaxed: read.relaxed,
        analyze,
        signal: context.signal,
        onProgress: context.onProgress,
      })
      const data = introspect(answer.json(), read.introspection, operation, request)
      const errors = answer.errors.map(({ error, path }) => responseError(error, caller.role, path))
      const text = responseText(data, errors, analyze ? answer.explanation : undefined)
      return { text, operation: kind, code: undefined }
    } catch (error) {
      code = coded(error).code
      return this.#failure(error, kind, caller, context)
    } finally {
      const { requestId } = context
      const ms = performance.now() - startedAt
      const report = { operation: kind ?? 'invalid', operationName, requestId, role: caller.role, ms, code } as const
      reportRequest(this.#engine, report, span)
    }
  }

  async run(request: GraphqlRequest, context?: RequestContext): Promise<GraphqlResponse> {
    return parseJson((await this.execute(request, context)).text) as GraphqlResponse
  }

  async explain(request: GraphqlRequest, options: Parameters<GraphqlService['explain']>[1] = {}): Promise<Explanation> {
    const operation = this.#operations.of(request, undefined)
    if (operation.kind !== 'query') throw new EntenteError('BAD_INPUT', 'only a query has a plan to explain')
    const { read, params } = this.#reads.plan(operation, this.#variables(operation, request, {}), admin)
    if (!options.analyze) return read.prepared.explain(params)
    const answer = await this.#engine.read(read.prepared, params, { ...options, relaxed: read.relaxed })
    return must(answer.explanation, 'an explanation')
  }

  isCached(query: string, role: Role): boolean {
    return this.#operations.has(query, role)
  }

  sdl(role?: string): string {
    return `${printSchema(this.#schemas.of(role).whole)}\n`
  }

  #variables(operation: Operation, request: GraphqlRequest, { exactNumbers = false }: RequestContext): Variables {
    const given = request.variables ?? {}
    if (!isPlainObject(given)) throw badInput('variables', `expected an object, not ${quote(given)}`)
    const variables = new Variables(this.#engine.catalog.limits, operation.kind === 'query', exactNumbers)
    return variables.read(operation.variables, given)
  }

  #failure(
    thrown: unknown,
    operation: GraphqlOutcome['operation'],
    { role }: Caller,
    context: RequestContext,
  ): GraphqlOutcome {
    const error =
      operation === 'query' && thrown instanceof OverBudget
        ? withTrinoHint(thrown, this.#engine.catalog)
        : coded(thrown)
    if (!context.signal?.aborted) logFailure(this.#engine.logger, error, context.requestId)
    const errors = responseErrors(error, role)
    return { text: operation ? responseText('null', errors) : JSON.stringify({ errors }), operation, code: error.code }
  }
}

function withTrinoHint({ code, message }: OverBudget, { analytics }: Catalog): EntenteError {
  const needs = analytics ? '' : ', given analytics.trino in the federation file'
  return new EntenteError(
    code,
    `${message}. If its answer is small, \`query @distributed\` would run it on Trino${needs}`,
  )
}

const textsMax = 1_000
/** In characters of text. A parsed document takes some tens of bytes for each. */
const sizeMax = 400_000

/** Finds a request's operation. A text is parsed and checked once for each role. */
class OperationCache {
  readonly #schemas: RoleSchemas
  readonly #limits: Limits
  readonly #byText = new LRUCache<string, ReadonlyMap<Role, readonly Operation[]>>({
    max: textsMax,
    maxSize: sizeMax,
    sizeCalculation: (byRole, text) => byRole.size * text.length,
  })

  constructor(schemas: RoleSchemas, limits: Limits) {
    this.#schemas = schemas
    this.#limits = limits
  }

  has(query: string, role: Role): boolean {
    return this.#byText.peek(query)?.has(role) === true
  }

  of({ query, operationName }: GraphqlRequest, role: Role): Operation {
    if (typeof query !== 'string') throw badInput('query', `expected the text of a request, not ${quote(query)}`)
    const operations = this.#byText.get(query)?.get(role) ?? this.#read(query, role)
    if (!operationName) {
      if (operations.length === 1 && operations[0]) return operations[0]
      throw badInput('operationName', 'is needed to choose among several operations')
    }
    const named = operations.find((operation) => operation.name === operationName)
    if (named) return named
    const known = operations.flatMap((operation) => operation.name ?? [])
    throw badInput('operationName', unknownName('operation', String(operationName), known))
  }

  #read(query: string, role: Role): readonly Operation[] {
    try {
      const schema = this.#schemas.of(role)
      const { operations, fragments } = readDocument(query, schema, this.#limits)
      const checked = operations.map((node) => operationOf(node, { fragments, schema, size: query.length }, role))
      if (query.length <= sizeMax / 4) this.#byText.set(query, new Map(this.#byText.peek(query)).set(role, checked))
      return checked
    } catch (error) {
      throw coded(error)
    }
  }
}
