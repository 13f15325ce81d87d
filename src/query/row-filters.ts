/**
 * Row-level security. Front ends read a request with no regard to row filters, and `RequestScope.authorize` then
 * rewrites it here, adding the role's filter wherever it reaches an entity's rows.
 *
 * A filter may compare with a claim of the caller's token. If that claim is missing, or is not a value of the field's
 * type, the filter admits only the rows that it would admit for any value of the claim.
 */
import {
  type Caller,
  type Catalog,
  type Entity,
  type GrantAction,
  isClaim,
  type Predicate,
  type PredicateLeaf,
} from '../catalog/index.ts'
import { entry, hasCode, perObject } from '../runtime/index.ts'
import {
  always,
  and,
  ExactNumber,
  isAlways,
  isCondition,
  isPlainObject,
  leavesOf,
  literal,
  mapLeaves,
  never,
  type Operand,
  readStored,
  type TypeName,
} from '../values/index.ts'
import type { Insertion, Mutation } from './mutation.ts'
import type { GroupCondition, Hop, OrderTerm, Query, RowSet, Selection } from './query.ts'

type Term = OrderTerm['by'] | GroupCondition['ref']

export class RowFilterRewrite {
  /** `filterOf` gives the rows on which the role may perform an action. Its result is not rewritten again. */
  constructor(readonly filterOf: (action: GrantAction, entity: Entity) => Predicate) {}

  query({ select }: Query): Query {
    return { select: select.map((selection) => this.#selection(selection)) }
  }

  mutation(mutation: Mutation): Mutation {
    if (mutation.kind === 'insert') return this.#insertion(mutation)
    const where = this.#writable(mutation.kind, mutation.entity, mutation.where)
    if (mutation.kind === 'delete') return { ...mutation, where }
    return { ...mutation, where, allowed: this.filterOf('update', mutation.entity) }
  }

  #selection(selection: Selection): Selection {
    if (selection.kind === 'constant' || selection.kind === 'measure') return selection
    if (selection.kind === 'value') return { ...selection, term: this.#term(selection.term) }
    const { select } = this.query(selection)
    if (selection.kind === 'object' || selection.kind === 'nodes') return { ...selection, select }
    const rows = this.#rowSet(selection.rows)
    if (selection.kind !== 'groups') return { ...selection, rows, select }
    const { keys, having, order } = selection.grouping
    const grouping = {
      ...selection.grouping,
      keys: keys.map((key) => this.#term(key)),
      having: mapLeaves(having, (test: GroupCondition): GroupCondition => ({ ...test, ref: this.#term(test.ref) })),
      order: order.map((term) => ({ ...term, by: this.#term(term.by) })),
    }
    return { ...selection, rows, grouping, select }
  }

  #rowSet(rows: RowSet): RowSet {
    const order = rows.order.map((term) => ({ ...term, by: this.#term(term.by) }))
    return { ...rows, where: this.#readable(rows.entity, rows.where), order }
  }

  #term<T extends Term>(term: T): T {
    if (term.kind === 'measure') return term
    const hop = ({ relation, where }: Hop): Hop => ({ relation, where: this.#readable(relation.target, where) })
    return { ...term, path: term.path.map(hop), ...(term.kind === 'related' && { over: hop(term.over) }) }
  }

  #readable(entity: Entity, where: Predicate): Predicate {
    return and([this.filterOf('select', entity), this.#predicate(where)])
  }

  /** A `_not` has already become the `negated` of a leaf, so it cannot negate the filter that is added inside. */
  #predicate(where: Predicate): Predicate {
    return mapLeaves(where, (leaf: PredicateLeaf): Predicate => {
      if (isCondition(leaf)) return leaf
      const { target } = leaf.relation
      const filtered = { ...leaf, where: this.#readable(target, leaf.where) }
      return filtered.kind === 'related' ? { ...filtered, visible: this.filterOf('select', target) } : filtered
    })
  }

  /**
   * The count of changed rows would tell a caller about the rows that their filter tested. So, as under PostgreSQL's
   * row security, a filter that looks at rows chooses only among those that the role may read.
   */
  #writable(action: GrantAction, entity: Entity, chosen: Predicate): Predicate {
    return and([this.filterOf(action, entity), isAlways(chosen) ? always : this.#readable(entity, chosen)])
  }

  #insertion({ entity, rows, onConflict }: Insertion): Insertion {
    return {
      kind: 'insert',
      entity,
      rows: rows.map(({ values, nested }) => ({
        values,
        nested: nested.map(({ relation, insertion }) => ({ relation, insertion: this.#insertion(insertion) })),
      })),
      onConflict: onConflict && {
        ...onConflict,
        where: this.#writable('update', entity, onConflict.where),
        allowed: this.filterOf('update', entity),
        readable: this.filterOf('select', entity),
      },
      allowed: this.filterOf('insert', entity),
    }
  }
}

/** Stands for an unusable claim until `withoutMissingClaims` removes its condition. */
export const missingClaim = literal(null) as Operand<never>

export const namesClaim = (input: unknown): boolean => (Array.isArray(input) ? input.some(isClaim) : isClaim(input))

const namedByRole = perObject((_: Catalog) => new Map<string, Set<string>>())

/** The claims that any of the role's row filters compares with. */
export function claimsNamed(catalog: Catalog, role: Caller['role']): ReadonlySet<string> {
  if (role === undefined) return new Set()
  return entry(namedByRole(catalog), role, () => {
    const grants = [...catalog.entities.values()].flatMap((entity) => Object.values(entity.access.get(role) ?? {}))
    return new Set(grants.flatMap((grant) => claimsIn(grant?.where)))
  })
}

function claimsIn(input: unknown): string[] {
  if (isClaim(input)) return [input.$claim]
  return Array.isArray(input) || isPlainObject(input) ? Object.values(input).flatMap(claimsIn) : []
}

/** The operand's value for this caller, or `undefined` if a claim is unusable. */
export function readClaims<T>(
  input: unknown,
  read: (input: unknown) => T,
  type: TypeName,
  { claims }: Caller,
): T | undefined {
  const fill = (part: unknown): unknown => {
    if (!isClaim(part)) return part
    const claim = Object.hasOwn(claims, part.$claim) ? claims[part.$claim] : undefined
    return Array.isArray(claim) ? claim.map((element) => adapt(type, element)) : adapt(type, claim)
  }
  try {
    return read(Array.isArray(input) ? input.map(fill) : fill(input))
  } catch (error) {
    if (hasCode(error, 'BAD_INPUT')) return undefined
    throw error
  }
}

/** A token may hold an id as text or as a number, whichever type the field has. */
function adapt(type: TypeName, claim: unknown): unknown {
  if (typeof claim === 'string' && (type === 'int' || type === 'float')) return readStored(type, claim)
  const isWhole = Number.isSafeInteger(claim) || claim instanceof ExactNumber
  return type === 'string' && isWhole ? String(claim) : (claim ?? null)
}

/** `admits` is false under an odd number of negated relations, where a true condition makes the whole filter false. */
export function withoutMissingClaims(predicate: Predicate, admits = true): Predicate {
  return mapLeaves(predicate, (leaf: PredicateLeaf): Predicate => {
    if (leaf.kind === 'related') return { ...leaf, where: withoutMissingClaims(leaf.where, admits !== leaf.negated) }
    if (!missesClaim(leaf)) return leaf
    return admits ? never : always
  })
}

function missesClaim(leaf: PredicateLeaf): boolean {
  if (isCondition(leaf)) return leaf.kind !== 'null' && leaf.operand === missingClaim
  const tests = leaf.kind === 'count' ? leavesOf(leaf.test) : []
  return (
    tests.some((test) => test.kind !== 'null' && test.operand === missingClaim) ||
    leavesOf(leaf.where).some(missesClaim)
  )
}
