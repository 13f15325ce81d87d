/**
 * Turns a GraphQL query into a prepared one, once for each operation and shape of its variables. Introspection fields
 * are answered by the GraphQL library: the plan yields a placeholder for each, which `introspect` replaces.
 */
import { randomUUID } from 'node:crypto'
import { executeSync, Kind } from 'graphql'
import { LRUCache } from 'lru-cache'
import type { Caller } from '../catalog/index.ts'
import type { Engine } from '../engine/index.ts'
import type { PreparedQuery } from '../executor/index.ts'
import { type Binder, type Query, RequestScope, type Selection } from '../query/index.ts'
import { EntenteError } from '../runtime/index.ts'
import type { Params } from '../values/index.ts'
import type { GraphqlRequest, ServiceOptions } from './contract.ts'
import { InvalidRequest } from './errors.ts'
import { chooseFields, directiveOn, type MergedFields, type Operation } from './operation.ts'
import { selectionOf } from './selections.ts'
import type { Variables } from './values.ts'

export interface PlannedQuery {
  readonly prepared: PreparedQuery
  readonly relaxed: boolean
  readonly introspection: readonly Introspection[]
}

/** Roughly what a plan holds: for each set of rows, each other selection, and each character of its text and shape. */
const planBytes = { rows: 10_000, selection: 500, character: 30 }
const plansBytesMax = 16 * 1024 * 1024

export class QueryCache {
  readonly #engine: Engine
  readonly #options: ServiceOptions
  readonly #plans = new LRUCache<string, { read: PlannedQuery; bind: Binder }>({ maxSize: plansBytesMax })

  constructor(engine: Engine, options: ServiceOptions) {
    this.#engine = engine
    this.#options = options
  }

  plan(operation: Operation, variables: Variables, caller: Caller): { read: PlannedQuery; params: Params } {
    const key = `${operation.id} ${variables.shape}`
    const cached = this.#plans.get(key)
    const bound = cached?.bind(variables.leaves, caller)
    if (cached && bound) return { read: cached.read, params: bound }

    const scope = new RequestScope(this.#engine.catalog.limits, caller, 'literal')
    const introspection: Introspection[] = []
    const select = chooseFields(operation, variables.values).map((chosen): Selection => {
      if (chosen.meaning.kind !== 'introspection') return selectionOf(chosen, scope)
      const placeholder = randomUUID()
      introspection.push({ as: chosen.as, nodes: chosen.nodes, placeholder })
      return { as: chosen.as, kind: 'constant', value: placeholder }
    })
    const { query, params, bind } = scope.authorize({ select })
    const distributed = directiveOn(operation.node, 'distributed') !== undefined
    const read = {
      prepared: distributed ? this.#prepareDistributed(query) : this.#engine.queries.prepare(query),
      relaxed: distributed || directiveOn(operation.node, 'relaxed') !== undefined,
      introspection,
    }
    const size = bytesOf(select) + (operation.size + key.length) * planBytes.character
    if (bind) this.#plans.set(key, { read, bind }, { size })
    return { read, params }
  }

  #prepareDistributed(query: Query): PreparedQuery {
    const prepared = this.#options.prepareDistributed?.(query)
    if (!prepared) throw new EntenteError('BAD_INPUT', '@distributed needs analytics.trino in the federation file')
    return prepared
  }
}

function bytesOf(select: readonly Selection[]): number {
  return select.reduce(
    (sum, selection) =>
      sum +
      planBytes['rows' in selection ? 'rows' : 'selection'] +
      ('select' in selection ? bytesOf(selection.select) : 0),
    0,
  )
}

export interface Introspection {
  readonly as: string
  readonly nodes: MergedFields
  readonly placeholder: string
}

/** Puts the answers to these fields into the text of the data. */
export function introspect(
  data: string,
  introspection: readonly Introspection[],
  operation: Operation,
  request: GraphqlRequest,
): string {
  if (introspection.length === 0) return data
  const selections = introspection.flatMap(({ nodes }) => nodes)
  // Introspection fields take only these types. The library might reject other variables, which it coerces differently.
  const variableDefinitions = (operation.node.variableDefinitions ?? []).filter((_, index) =>
    /^(?:String|Boolean)!?$/.test(String(operation.variables[index]?.type)),
  )
  const node = {
    ...operation.node,
    variableDefinitions,
    selectionSet: { kind: Kind.SELECTION_SET, selections } as const,
  }
  const result = executeSync({
    schema: operation.schema.whole,
    document: { kind: Kind.DOCUMENT, definitions: [node, ...operation.fragments.values()] },
    variableValues: request.variables,
  })
  if (result.errors) throw new InvalidRequest(result.errors)
  return introspection.reduce(
    (text, { as, placeholder }) => text.replace(`"${placeholder}"`, () => JSON.stringify(result.data?.[as])),
    data,
  )
}
