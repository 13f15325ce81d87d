/** From a plan to one Trino statement; Trino's catalog files and views. */
export { propertiesText, type TrinoCatalog, trinoCatalog } from './catalogs.ts'
export { distributedQueries } from './distributed.ts'
export { schemaCollection } from './documents.ts'
export { viewOf } from './views.ts'
