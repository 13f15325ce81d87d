import type { Catalog, Field } from '../catalog/model.ts'
import { passNames } from '../planner/planning.ts'
import type { Query, RowSet } from '../query/query.ts'
import type { Lock } from '../source/select.ts'
import type { Sources } from '../source/sources.ts'
import { entry } from '../values/collections.ts'
import { EntenteError } from '../values/errors.ts'
import type { Logger } from '../values/logger.ts'
import { unknownName } from '../values/nearest.ts'
import type { PreparedQuery, PreparedRows, Queries } from './contract.ts'
import { Copies } from './copies.ts'
import { preparedQuery } from './prepared-query.ts'
import { preparedRows } from './prepared-rows.ts'
import { Statistics } from './statistics.ts'
import type { World } from './survey.ts'

export interface QueriesOptions {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly logger: Logger
  /** Names from `passNames`. Switching a pass off changes how a query runs, never its answer. */
  readonly disabledPasses?: Iterable<string> | undefined
}

export function createQueries({ catalog, sources, logger, disabledPasses: names = [] }: QueriesOptions): Queries {
  const disabledPasses = new Set(names)
  for (const name of disabledPasses) {
    if (!passNames.some((known) => known === name))
      throw new EntenteError('BAD_CONFIG', `disabledPasses: ${unknownName('pass', name, passNames)}`)
  }
  const world: World = {
    catalog,
    sources,
    disabledPasses,
    statistics: new Statistics(sources, logger),
    copies: new Copies(sources),
  }
  const queries = new WeakMap<Query, Map<string, PreparedQuery>>()
  const rowSets = new WeakMap<RowSet, Map<string, PreparedRows>>()
  return {
    prepare: (query, lock) => cached(queries, query, lockText(lock), () => preparedQuery(world, query, lock)),
    prepareRows: (rows, fields, lock) =>
      cached(rowSets, rows, `${lockText(lock)} ${fieldsText(fields)}`, () => preparedRows(world, rows, fields, lock)),
    close: () => world.statistics.close(),
  }
}

const lockText = (lock: Lock | undefined): string => (lock ? `${lock.mode} ${lock.wait}` : '')
const fieldsText = (fields: readonly Field[]): string => fields.map(({ name }) => name).join(' ')

function cached<Owner extends object, T>(
  cache: WeakMap<Owner, Map<string, T>>,
  owner: Owner,
  key: string,
  make: () => T,
): T {
  const variants = entry(cache, owner, () => new Map())
  return entry(variants, key, make)
}
