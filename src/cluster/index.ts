/** Several gateways: the election of the coordinator, and the calls of the others to it. */
export type { Cluster, CoordinatorClient, CoordinatorServices } from './contract.ts'
export { lostOutcome, routedTransaction, type Transact } from './transaction.ts'
