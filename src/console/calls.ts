/** The server's end of the console. */
import type { Engine } from '../engine/index.ts'
import type { GraphqlService } from '../graphql/index.ts'
import { reportSources } from '../inspect/index.ts'
import type { ConsoleApi } from './contract.ts'
import { mapOf } from './map.ts'

const conflictsShownMax = 50

export function createCalls(engine: Engine, service: GraphqlService): ConsoleApi {
  return {
    map: async () => mapOf(engine.catalog),
    sources: () => reportSources(engine.catalog, engine.sources),
    plan: (request) => service.explain(request),
    activity: () => engine.concurrency.inspect(),
    unfinished: () => engine.coordinator.list(),
    async details({ id }) {
      const { conflicts, ...details } = await engine.coordinator.show(String(id))
      return { ...details, conflicts: conflicts.slice(0, conflictsShownMax), conflictCount: conflicts.length }
    },
    resolve: ({ id, choice, version }) => engine.coordinator.resolve(String(id), choice, version),
    copies: () => engine.copies.status(),
  }
}
