/** Several gateways: the election of the coordinator, and the calls of the others to it. */
export {
  type Cluster,
  type CoordinatorAdmin,
  type CoordinatorClient,
  type CoordinatorServices,
  coordinatorCalls,
  type DetailsExcerpt,
} from './contract.ts'
export { lostOutcome, routedTransaction, type Transact } from './transaction.ts'
