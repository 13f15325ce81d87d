/** Runs a global transaction from its first lock to its commit, and again after a conflict. */
export type { Transaction, Transactions } from './contract.ts'
export { createTx, entityNamed, findArguments, readLockClaims } from './library.ts'
export { addReach } from './reach.ts'
export { closedError, TransactionRunner } from './runner.ts'
