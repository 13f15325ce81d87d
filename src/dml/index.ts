/** Inserts, updates, deletes and upserts on the global schema. */
export { remove } from './delete.ts'
export { insert } from './insert.ts'
export { alone, isSame, type Originals, readOriginals, repairRows } from './repair.ts'
export type { Applied, DmlContext, Returning } from './revise.ts'
export { update } from './update.ts'
