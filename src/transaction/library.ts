/** The `Tx` object that user code is given. It validates every argument and turns each call into an operation. */

import {
  type Catalog,
  type Entity,
  type Field,
  type PlainRow,
  readWhere,
  type TransactionOptions,
  type Tx,
} from '../catalog/index.ts'
import type { LockClaim } from '../concurrency/index.ts'
import type { Applied } from '../dml/index.ts'
import {
  isAbsent,
  type Mutation,
  type PlainObject,
  RequestScope,
  type RowSet,
  readDeletion,
  readFields,
  readInsertion,
  readKey,
  readKeyedRow,
  readList,
  readModification,
  readOptions,
  readRowSet,
} from '../query/index.ts'
import { badInput, EntenteError, quote, unknownName } from '../runtime/index.ts'
import type { Lock } from '../source/index.ts'
import { isRowLocal, plainRow } from '../storage/index.ts'
import { and, type NamedRow, type Params } from '../values/index.ts'

/** The two operations on which all methods of `Tx` are built. */
export interface TxOperations {
  rows(rows: RowSet, fields: readonly Field[], params: Params, lock: Lock): Promise<NamedRow[]>
  apply(mutation: Mutation, params: Params, returning: boolean): Promise<Applied>
}

export const findArguments = ['where', 'order_by', 'limit', 'offset', 'distinct_on', 'fields']
const lockArguments = ['lock', 'wait']

export function entityNamed({ entities }: Catalog, name: unknown): Entity {
  const entity = typeof name === 'string' ? entities.get(name) : undefined
  if (entity) return entity
  throw new EntenteError('BAD_INPUT', unknownName('entity', String(name), entities.keys()))
}

export function createTx(catalog: Catalog, operations: TxOperations): Tx {
  async function find(rows: RowSet, names: unknown, scope: RequestScope, lock: Lock): Promise<PlainRow[]> {
    const { entity } = rows
    const fields = isAbsent(names)
      ? [...entity.fields.values()]
      : readFields(entity, names, 'select', `${entity.name}.fields`, scope)
    const found = await operations.rows(rows, [...new Set([...entity.key, ...fields])], scope.params, lock)
    return found.map((row) => plainRow(entity, row, fields))
  }

  function apply(
    name: string,
    read: (entity: Entity, scope: RequestScope) => Mutation,
    returning = false,
  ): Promise<Applied> {
    const scope = new RequestScope(catalog.limits)
    return operations.apply(read(entityNamed(catalog, name), scope), scope.params, returning)
  }

  return {
    async get(name, key, options) {
      const scope = new RequestScope(catalog.limits)
      const lock = readLock(readOptions(options ?? {}, lockArguments, 'tx.get'))
      const [row = null] = await find(readKeyedRow(entityNamed(catalog, name), key, scope), undefined, scope, lock)
      return row
    },
    async find(name, options) {
      const scope = new RequestScope(catalog.limits)
      const { fields, lock, wait, ...rest } = readOptions(
        options ?? {},
        [...findArguments, ...lockArguments],
        'tx.find',
      )
      return find(readRowSet(entityNamed(catalog, name), rest, scope), fields, scope, readLock({ lock, wait }))
    },
    async insert(name, objects, options) {
      const { on_conflict } = readOptions(options ?? {}, ['on_conflict'], 'tx.insert')
      const { rows } = await apply(name, (entity, scope) => readInsertion(entity, objects, on_conflict, scope), true)
      const entity = entityNamed(catalog, name)
      return rows.map((row) => plainRow(entity, row))
    },
    async update(name, change) {
      return (await apply(name, (entity, scope) => readModification(entity, change, scope))).count
    },
    async delete(name, selection) {
      return (await apply(name, (entity, scope) => readDeletion(entity, selection, scope))).count
    },
  }
}

function readLock({ lock, wait = true }: PlainObject): Lock {
  if (typeof wait !== 'boolean') throw badInput('wait', `expected true or false, not ${quote(wait)}`)
  return { mode: readMode(lock ?? 'share', 'lock'), wait }
}

function readMode(mode: unknown, path: string): Lock['mode'] {
  if (mode === 'share' || mode === 'update') return mode
  throw badInput(path, `expected "share" or "update", not ${quote(mode)}`)
}

export function readLockClaims(catalog: Catalog, locks: TransactionOptions['locks']): LockClaim[] {
  const scope = new RequestScope(catalog.limits, undefined, 'literal')
  return readList(locks, 'locks', scope).map((lock) => {
    const given = readOptions(lock, ['entity', 'key', 'where', 'mode'], 'locks')
    const entity = entityNamed(catalog, given.entity)
    const byKey = isAbsent(given.key) ? [] : [readKey(entity, given.key, scope)]
    const where = and([...byKey, readWhere(entity, given.where, scope.filterOptions)])
    if (!isRowLocal(where)) throw badInput('locks', `a lock on ${entity.name} cannot look through a relation`)
    return { entity, where, mode: readMode(given.mode ?? 'update', 'locks.mode') }
  })
}
