/**
 * Runs mutations: reads every argument first, and then runs the fields in order, in one transaction. Also builds the
 * query for a write's `returning`, derives idempotency keys, and hides from a role what an error would reveal.
 */
import { createHash } from 'node:crypto'
import { type ASTNode, BREAK, type FieldNode, visit } from 'graphql'
import type { Caller, Catalog, Entity } from '../catalog/index.ts'
import type { KeyedRequest } from '../commit/index.ts'
import type { Applied } from '../dml/index.ts'
import type { Engine } from '../engine/index.ts'
import {
  allRows,
  type Binder,
  claimsNamed,
  type Mutation,
  mayUse,
  type PlainObject,
  type Query,
  RequestScope,
  type Role,
  readDeletion,
  readInsertion,
  readKeyedDeletion,
  readKeyedModification,
  readList,
  readModification,
  type Selection,
} from '../query/index.ts'
import { badInput, counted, EntenteError, hasCode } from '../runtime/index.ts'
import { addReach, type Transaction } from '../transaction/index.ts'
import { canonicalJson, isAlways, type Params } from '../values/index.ts'
import type { GraphqlRequest, RequestContext, ResponseError } from './contract.ts'
import { FieldFailure, isCoded, responseError } from './errors.ts'
import { type ChosenField, chooseFields, type FragmentDefinitions, type Operation } from './operation.ts'
import { callOf } from './procedures.ts'
import type { WriteForm } from './schema/types.ts'
import { selectionsOf } from './selections.ts'
import { responseText, type Variables } from './values.ts'

/** Does one field's work, and gives its value as JSON text. Bad stored values are added to `errors`. */
type Step = (transaction: Transaction, errors: ResponseError[]) => Promise<string> | string

/** Gives the JSON text of a part of a write's result. `path` leads to the object that holds it. */
type Writer = (
  applied: Applied,
  transaction: Transaction,
  errors: ResponseError[],
  path: Path,
) => Promise<string> | string

type Path = readonly (string | number)[]

export async function runMutation(
  engine: Engine,
  operation: Operation,
  variables: Variables,
  request: GraphqlRequest,
  caller: Caller,
  { idempotencyKey, signal, requestId }: RequestContext,
): Promise<string> {
  const scope = new RequestScope(engine.catalog.limits, caller)
  /** The field being read or run, to which a failure is attributed. */
  let current: string | undefined
  try {
    const fields = chooseFields(operation, variables.values)
    const reach = new Set<string>()
    const steps = fields.map((chosen) => {
      current = chosen.as
      return { as: chosen.as, step: stepOf(chosen, scope, engine.catalog, reach) }
    })
    current = undefined
    const body = async (transaction: Transaction): Promise<string> => {
      const members: string[] = []
      const errors: ResponseError[] = []
      for (const { as, step } of steps) {
        current = as
        members.push(`"${as}":${await step(transaction, errors)}`)
      }
      current = undefined
      return responseText(`{${members.join()}}`, errors)
    }
    const writes = fields.some(({ meaning }) => meaning.kind === 'procedure') ? undefined : [...reach]
    const options = { signal, requestId, writes }
    if (idempotencyKey === undefined) return await engine.transactions.run(body, options)
    const keyed = keyedRequest(idempotencyKey, request, caller, claimsNamed(engine.catalog, caller.role))
    return await engine.transactions.runOnce(keyed, body, options)
  } catch (error) {
    throw current !== undefined && isCoded(error) ? new FieldFailure([current], error) : error
  }
}

/** Adds the sources that the step may write to `reach`, unless it calls a procedure. */
function stepOf(chosen: ChosenField, scope: RequestScope, catalog: Catalog, reach: Set<string>): Step {
  const { meaning } = chosen
  if (meaning.kind === 'write') return writeStep(chosen, meaning.entity, meaning.form, scope, catalog, reach)
  if (meaning.kind === 'procedure') return callOf(meaning.procedure, chosen.args, scope.caller)
  return () => '"mutation_root"'
}

const readers: Record<WriteForm, (entity: Entity, args: PlainObject, scope: RequestScope) => Mutation[]> = {
  insert: (entity, args, scope) => [readInsertion(entity, args.objects, args.on_conflict, scope)],
  insert_one: (entity, args, scope) => [readInsertion(entity, [args.object], args.on_conflict, scope)],
  update: (entity, args, scope) => [readModification(entity, args, scope)],
  update_by_pk: (entity, args, scope) => [readKeyedModification(entity, args, scope)],
  update_many: (entity, args, scope) =>
    readList(args.updates, `${entity.name}.updates`, scope).map((update) => readModification(entity, update, scope)),
  delete: (entity, args, scope) => [readDeletion(entity, args, scope)],
  delete_by_pk: (entity, args, scope) => [readKeyedDeletion(entity, args, scope)],
}

function writeStep(
  chosen: ChosenField,
  entity: Entity,
  form: WriteForm,
  scope: RequestScope,
  catalog: Catalog,
  reach: Set<string>,
): Step {
  const { as, expectedRows } = chosen
  if (typeof expectedRows === 'number' && expectedRows < 0) throw badInput(as, '@expect needs a count of 0 or more')
  const mutations = readers[form](entity, chosen.args, scope).map((mutation) => scope.authorizeWrite(mutation))
  for (const { mutation } of mutations) addReach(reach, mutation)
  const single = form === 'insert_one' || form === 'update_by_pk' || form === 'delete_by_pk'
  const members = single ? [] : chosen.children()
  const row = single ? returningOf(chosen, entity, true, scope) : undefined
  const returning = row
    ? !needsOnlyKey(row.query, entity) || 'key'
    : members.some(({ meaning }) => meaning.kind === 'returning')
  const write = row ? rowsWriter(as, row, true, scope) : responseWriter(members, entity, scope)
  const fail = (error: unknown): never => {
    throw discreetFor(scope.role, error, catalog)
  }

  return async (transaction, errors) => {
    const results: string[] = []
    let count = 0
    for (const { mutation, params } of mutations) {
      const applied = await transaction.apply(mutation, params, returning).catch(fail)
      const path = form === 'update_many' ? [as, results.length] : [as]
      count += applied.count
      results.push(await write(applied, transaction, errors, single ? [] : path))
    }
    if (expectedRows !== undefined && count !== expectedRows) {
      const message = `${chosen.name} was expected to change ${counted(expectedRows as number, 'row')}, but would change ${count}`
      throw new EntenteError('EXPECTATION_FAILED', message)
    }
    return form === 'update_many' ? `[${results.join()}]` : results.join()
  }
}

function responseWriter(members: readonly ChosenField[], entity: Entity, scope: RequestScope): Writer {
  const writers = members.map((member): [string, Writer] => {
    const { as, meaning } = member
    if (meaning.kind === 'returning')
      return [as, rowsWriter(as, returningOf(member, entity, false, scope), false, scope)]
    return [as, ({ count }) => JSON.stringify(meaning.kind === 'constant' ? meaning.value : count)]
  })
  return async (...result) => {
    const texts: string[] = []
    for (const [as, write] of writers) texts.push(`"${as}":${await write(...result)}`)
    return `{${texts.join()}}`
  }
}

function rowsWriter(
  as: string,
  { query, params }: ReturnType<typeof returningOf>,
  single: boolean,
  scope: RequestScope,
): Writer {
  return async (applied, transaction, errors, path) => {
    if (applied.rows.length === 0) return single ? 'null' : '[]'
    const answer = await transaction.query(query, params, applied.rows)
    for (const { error, path: within } of answer.errors)
      errors.push(responseError(error, scope.role, [...path, ...within]))
    return answer.json().slice(`{"${as}":`.length, -1)
  }
}

/** A node belongs to one role's copy of a document, and lives no longer than that stays cached. */
const known = new WeakMap<FieldNode, { query: Query; bind: Binder }>()

/** The query that answers a write with its rows. Unless variables shape it, it is read and planned only once. */
function returningOf(
  chosen: ChosenField,
  entity: Entity,
  single: boolean,
  outer: RequestScope,
): { query: Query; params: Params } {
  const { as, nodes, fragments } = chosen
  const node = nodes.length === 1 ? nodes[0] : undefined
  const cached = node && known.get(node)
  const bound = cached?.bind([], outer.caller)
  if (cached && bound) return { query: cached.query, params: bound }

  const scope = outer.sibling()
  const select = selectionsOf(chosen, scope)
  const { query, params, bind } = scope.authorize({
    select: [{ as, kind: 'rows', rows: allRows(entity, 'given'), single, select }],
  })
  if (bind && node?.selectionSet && !hasVariables(node.selectionSet, fragments)) known.set(node, { query, bind })
  return { query, params }
}

/** Whether the query shows only the key, of rows that no filter hides. */
function needsOnlyKey({ select }: Query, entity: Entity): boolean {
  const isOfKey = (member: Selection): boolean =>
    member.kind === 'constant' || (member.kind === 'value' && entity.key.includes(member.term.field))
  return select.every((root) => root.kind === 'rows' && isAlways(root.rows.where) && root.select.every(isOfKey))
}

function hasVariables(root: ASTNode, fragments: FragmentDefinitions): boolean {
  const reached = new Set<ASTNode | undefined>([root])
  let found = false
  for (const node of reached) {
    if (!node || found) continue
    visit(node, {
      FragmentSpread: ({ name }) => void reached.add(fragments.get(name.value)),
      Variable() {
        found = true
        return BREAK
      },
    })
  }
  return found
}

const keyLengthMax = 255

/** These differ between two tokens of one caller. */
const claimsOfToken = new Set(['exp', 'iat', 'nbf', 'jti'])

/**
 * An idempotency key is scoped to its caller, so that nobody gets another's answer, but not to the token, so that a
 * retry after a refresh does not run twice. `rowClaims` are the claims that the role's row filters use. Both digests
 * are stored in the log, so the way they are computed must not change.
 */
function keyedRequest(
  key: string,
  { query, variables, operationName }: GraphqlRequest,
  { role, claims }: Caller,
  rowClaims: ReadonlySet<string>,
): KeyedRequest {
  if (key.length === 0 || key.length > keyLengthMax) {
    throw badInput('Idempotency-Key', `needs from 1 to ${keyLengthMax} characters`)
  }
  const claimsWhere = (wanted: (name: string) => boolean): object =>
    Object.fromEntries(Object.entries(claims).filter(([name]) => wanted(name)))
  const identity = claimsWhere((name) =>
    claims.sub === undefined ? !claimsOfToken.has(name) : name === 'sub' || name === 'iss' || rowClaims.has(name),
  )
  return {
    key: digest([role ?? null, identity, key]),
    fingerprint: digest([query, operationName ?? null, variables ?? {}]),
  }
}

function digest(parts: readonly unknown[]): string {
  try {
    return createHash('sha256').update(canonicalJson(parts)).digest('base64url')
  } catch (error) {
    throw error instanceof TypeError ? badInput('Idempotency-Key', 'needs variables that are plain JSON') : error
  }
}

/** A message about one field starts with its full name. */
const subject = /^(\w+)\.(\w+)/

/**
 * The failure of a write, with a `discreet` message that this role may see. A write checks whole rows, so it can fail
 * on a hidden field, as when a row moves to a fragment that refuses one of its values. The full message quotes that
 * value.
 */
function discreetFor(role: Role, error: unknown, { entities }: Catalog): unknown {
  if (role === undefined || !hasCode(error, 'BAD_INPUT', 'READ_ONLY', 'RULE_VIOLATION')) return error
  const saying = (discreet: string): EntenteError =>
    new EntenteError(error.code, error.message, { cause: error, discreet })
  const [, entityName = '', fieldName = ''] = subject.exec(error.discreet) ?? []
  const entity = entities.get(entityName)
  const field = entity?.fields.get(fieldName)
  if (!entity || !field) {
    const mayQuote = error.code === 'BAD_INPUT' && error.discreet === error.message
    return mayQuote ? saying('a value of the row is missing, or does not fit where it is stored') : error
  }
  if (mayUse(role, 'select', entity, field)) return error
  const isKnown = mayUse(role, 'insert', entity, field) || mayUse(role, 'update', entity, field)
  const what = isKnown ? `${entityName}.${fieldName}` : `a field of ${entityName} that the role cannot see`
  return saying(`${what} has no value that can be stored`)
}
