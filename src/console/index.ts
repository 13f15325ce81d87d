/** The server's end of the console. */
export { createCalls } from './calls.ts'
export type { ConsoleApi, DetailsExcerpt, FederationMap, MappedEntity, MappedFragment } from './contract.ts'
export { type ConsoleDocument, loadDocument } from './document.ts'
