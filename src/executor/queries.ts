import { LRUCache } from 'lru-cache'
import type { Catalog, Field } from '../catalog/model.ts'
import { passNames } from '../planner/planning.ts'
import { entry } from '../runtime/collections.ts'
import { EntenteError } from '../runtime/errors.ts'
import type { Logger } from '../runtime/logger.ts'
import { unknownName } from '../runtime/nearest.ts'
import type { Lock } from '../source/select.ts'
import type { Sources } from '../source/sources.ts'
import { sharedQueriesMax, sharedTextMax } from './bounds.ts'
import type { PreparedQuery, PreparedRows, Queries } from './contract.ts'
import { fingerprinter, type QueryFingerprint } from './fingerprint.ts'
import type { PlannerDeps } from './planning-context.ts'
import { preparedQuery } from './prepared-query.ts'
import { preparedRows } from './prepared-rows.ts'
import { StatisticsCache } from './statistics.ts'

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
  const deps: PlannerDeps = { catalog, sources, disabledPasses, statistics: new StatisticsCache(sources, logger) }
  const fingerprint = fingerprinter(catalog)
  const queries = cacheOf<PreparedQuery>(fingerprint)
  const rowSets = cacheOf<PreparedRows>(fingerprint)
  return {
    prepare: (query, lock) => queries(query, lockText(lock), () => preparedQuery(deps, query, lock)),
    prepareRows: (rows, fields, lock) =>
      rowSets(rows, `${lockText(lock)} ${fieldsText(fields)}`, () => preparedRows(deps, rows, fields, lock)),
    close: () => deps.statistics.close(),
  }
}

const lockText = (lock: Lock | undefined): string => (lock ? `${lock.mode} ${lock.wait}` : '')
const fieldsText = (fields: readonly Field[]): string => fields.map(({ name }) => name).join(' ')

/** Finds what was made for this very object, which is quickest, or lately for an equal one. */
function cacheOf<T extends object>(fingerprint: QueryFingerprint): (query: object, usage: string, make: () => T) => T {
  const byIdentity = new WeakMap<object, Map<string, T>>()
  const byText = new LRUCache<string, T>({
    max: sharedQueriesMax,
    maxSize: sharedTextMax,
    sizeCalculation: (_, text) => text.length,
  })
  return (query, usage, make) => {
    const usages = entry(byIdentity, query, () => new Map<string, T>())
    return entry(usages, usage, () => {
      const text = fingerprint(query)
      return text === undefined ? make() : entry<string, T>(byText, `${usage} ${text}`, make)
    })
  }
}
