import { startContenders } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { compareThroughput } from '../harness/throughput.ts'
import { tpchFederation } from '../tpch/federation.ts'
import { loadTpch } from '../tpch/load.ts'
import { readWorkloads } from '../tpch/reads.ts'

/** Small requests, against hand-written resolvers and against code with no GraphQL at all. */
export const reads: Part = async (setting) => {
  const urls = await loadTpch(setting.servers, 0.1)
  const contenders = await startContenders(setting, tpchFederation(urls), urls, {
    resolvers: 'resolvers',
    'no GraphQL': 'limit',
  })
  const comparisons = []
  for (const workload of readWorkloads(0.1).filter(({ title }) => setting.wanted(title))) {
    comparisons.push(...(await compareThroughput(contenders, workload, setting)))
  }
  return comparisons
}
