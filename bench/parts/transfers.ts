import { accountsFederation, assertBalanced, createAccounts, transfer } from '../harness/accounts.ts'
import { kept, startContenders } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { startEntente } from '../harness/processes.ts'
import { compareThroughput } from '../harness/throughput.ts'

/** A write across two sources, against hand-written two-phase commit. */
export const transfers: Part = async (setting) => {
  const urls = await createAccounts(setting)
  const contenders = await startContenders(setting, accountsFederation(urls), urls, { 'XA by hand': 'xa' })
  const roomy = accountsFederation(urls, { pool: 20 }, { pool: 20 })
  const tuned = await kept(setting, startEntente(roomy, setting.build, 'Entente with pool: 20'))
  const comparisons = await compareThroughput([...contenders, tuned], transfer, setting)
  await assertBalanced(urls)
  return comparisons.filter(({ peer }) => peer !== tuned.name)
}
