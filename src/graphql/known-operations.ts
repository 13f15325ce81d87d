/** Finds a request's operation. A text is parsed and checked once for each role. */
import { LRUCache } from 'lru-cache'
import type { Role } from '../query/access.ts'
import { badInput, quote } from '../runtime/errors.ts'
import type { Limits } from '../runtime/limits.ts'
import { unknownName } from '../runtime/nearest.ts'
import type { GraphqlRequest } from './contract.ts'
import { readDocument } from './document.ts'
import { coded } from './errors.ts'
import { type Operation, operationOf } from './operation.ts'
import type { RoleSchemas } from './schema/schemas.ts'

const textsMax = 1_000
/** In characters of text. A parsed document takes some tens of bytes for each. */
const sizeMax = 400_000

export class OperationCache {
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
