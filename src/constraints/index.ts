/** Checks rules, unique keys and foreign keys across sources. */
export { ConstraintChecker, checkValue, isConstrained, type WriteEvent } from './checker.ts'
export { assertSoleParents, childrenOf, rankOf, referencesTo, satisfying, stillReferred } from './checks.ts'
