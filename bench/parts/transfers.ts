import { accountsFederation, assertBalanced, createAccounts, transfer } from '../harness/accounts.ts'
import { startContenders } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { compareThroughput } from '../harness/throughput.ts'

/** A write across two sources, against hand-written two-phase commit. */
export const transfers: Part = async (setting) => {
  const urls = await createAccounts(setting)
  const contenders = await startContenders(setting, accountsFederation(urls), urls, { 'XA by hand': 'xa' })
  const comparisons = await compareThroughput(contenders, transfer, setting)
  await assertBalanced(urls)
  return comparisons
}
