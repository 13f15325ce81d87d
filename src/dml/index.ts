/** Inserts, updates, deletes and upserts on the global schema. */
export { remove } from './delete.ts'
export { insert } from './insert.ts'
export { isSame, type Originals, repairRows, restrictedTo } from './repair.ts'
export { type Applied, type DmlContext, ReadSet, type Returning } from './revise.ts'
export { update } from './update.ts'
