/** `query @distributed`. Each run is planned with its own values: that costs nothing beside what Trino takes to start. */
import { Execution, type Explanation, type PreparedQuery } from '../executor/index.ts'
import { bindQuery, type QueryPlan } from '../planner/index.ts'
import type { Query } from '../query/index.ts'
import type { Params } from '../values/index.ts'
import { answerSql, RowReceiver } from './answer.ts'
import { TrinoClient } from './client.ts'
import { localised, planned, type TrinoPlanOptions } from './planning.ts'
import { TrinoStatement } from './statement.ts'

/** `undefined` unless the federation file names a Trino. Preparing does no I/O. */
export function distributedQueries(setting: TrinoPlanOptions): ((query: Query) => PreparedQuery) | undefined {
  const { catalog } = setting
  if (!catalog.analytics) return undefined
  const client = new TrinoClient(catalog.analytics.trino)

  async function compile(query: Query, params: Params) {
    const { plan, skipped } = await planned(setting, params, (planning): QueryPlan => {
      const { shape, blocks } = bindQuery(query, planning)
      return { shape, blocks: blocks.map((block) => localised(block, planning)) }
    })
    const statement = answerSql(plan, new TrinoStatement(catalog, params))
    return { plan, step: { operation: 'Trino', statement, skipped, inputs: [] } }
  }

  return (query) => ({
    // Trino reads outside any snapshot of ours.
    tables: () => [],
    explain: async (params) => ({ plan: (await compile(query, params)).step, sources: {} }),
    async run(params, context) {
      const { signal, onProgress, analyze } = context
      const { plan, step } = await compile(query, params)
      const receiver = new RowReceiver(plan, new Execution(context, catalog.limits))
      const startedAt = performance.now()
      const onRows = (rows: readonly unknown[]): void => receiver.take(rows)
      const id = step.statement && (await client.run(step.statement, { onRows, onProgress, signal }))
      const explanation: Explanation = {
        plan: {
          ...step,
          detail: id && `query ${id}`,
          rows: receiver.count,
          ms: Math.round(performance.now() - startedAt),
        },
        sources: {},
      }
      return { ...(await receiver.answer()), explanation: analyze ? explanation : undefined }
    },
  })
}
