/** Runs mutations. Every argument is read first; then all the fields run in order, in one transaction. */

import type { Caller } from '../catalog/config/typing.ts'
import type { Catalog, Entity } from '../catalog/model.ts'
import type { Engine } from '../engine/contract.ts'
import { claimsNamed } from '../query/claims.ts'
import { type PlainObject, readList } from '../query/input.ts'
import type { Mutation } from '../query/mutation.ts'
import { RequestScope } from '../query/scope.ts'
import {
  readDeletion,
  readInsertion,
  readKeyedDeletion,
  readKeyedModification,
  readModification,
} from '../query/writes.ts'
import { badInput, counted, EntenteError } from '../runtime/errors.ts'
import type { Applied, Transaction } from '../transaction/contract.ts'
import { addReach } from '../transaction/reach.ts'
import type { GraphqlRequest, RequestContext, ResponseError } from './contract.ts'
import { discreetFor } from './discretion.ts'
import { FieldFailure, isCoded, responseText, valueErrors } from './errors.ts'
import { keyedRequest } from './idempotency.ts'
import { type ChosenField, chooseFields, type Operation } from './operation.ts'
import { callOf } from './procedures.ts'
import { needsOnlyKey, returningOf } from './returning.ts'
import type { WriteForm } from './schema/meaning.ts'
import type { Variables } from './variables.ts'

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
  /** The field that is at work, to which a failure belongs. */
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
  const mutations = readers[form](entity, chosen.args, scope)
  for (const mutation of mutations) addReach(reach, mutation)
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
    for (const mutation of mutations) {
      const applied = await transaction.apply(mutation, scope.params, returning).catch(fail)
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
    for (const error of valueErrors(answer, scope.role, path)) errors.push(error)
    return answer.json().slice(`{"${as}":`.length, -1)
  }
}
