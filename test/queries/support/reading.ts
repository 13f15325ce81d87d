import { loadCatalog } from '../../../src/catalog/load.ts'
import { openEngine } from '../../../src/engine/engine.ts'
import { renderPlan } from '../../../src/executor/explain.ts'
import { createGraphqlService } from '../../../src/graphql/service.ts'
import { atEnd } from '../../support/databases.ts'
import { withLog } from '../../support/federation.ts'

/** A federation, with the plans and measurements that an admin can ask for. */
export async function openReading(config, options = {}) {
  const engine = await openEngine(await loadCatalog(withLog(config)), options)
  atEnd(() => engine.close())
  const service = createGraphqlService(engine)
  const respond = async (query, variables?, context?) =>
    JSON.parse((await service.execute({ query, variables }, context)).text)
  const succeed = async (query, variables?, context?) => {
    const response = await respond(query, variables, context)
    if (response.errors) throw Object.assign(new Error(response.errors[0].message), response.errors[0].extensions)
    return response
  }
  const data = async (query, variables?) => (await succeed(query, variables)).data
  return {
    engine,
    service,
    respond,
    data,
    /** The `id` of each row that passes a filter, in order. */
    ids: async (entity, where = '{}') =>
      (await data(`{ rows: ${entity}(where: ${where}, order_by: { id: asc }) { id } }`)).rows.map(({ id }) => id),
    plan: async (query, variables?) => renderPlan(await service.explain({ query, variables })),
    async analyze(query, variables?) {
      const { data, extensions } = await succeed(query, variables, { analyze: true })
      return { data, ...extensions, asked: Object.keys(extensions.sources).sort(), text: renderPlan(extensions) }
    },
  }
}

export const stepsOf = (step) => [step, ...step.inputs.flatMap(stepsOf)]

/** The bytes that pass these proxies, both ways, while `work` runs. */
export async function bytesMoved(proxies, work) {
  const total = () => proxies.reduce((sum, { sent, received }) => sum + sent + received, 0)
  const before = total()
  await work()
  return total() - before
}
