/** Checks rules, unique keys and foreign keys across sources. */
export { ConstraintChecker, isWatched, type WriteEvent } from './checker.ts'
export { assertSoleParents, childrenOf, rankOf, referencesTo, stillReferred } from './foreign-keys.ts'
export { checkValue, incremented, satisfying } from './rules.ts'
export { assertKeysFree } from './unique-keys.ts'
