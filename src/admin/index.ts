/** What an operator may ask of a federation: one API for the commands and the console. */
export { adminApiOf } from './api.ts'
export { ownerPath, ownerSecretHeader, remoteAdminApi } from './client.ts'
export type { AdminApi, FederationMap, MappedEntity, MappedFragment } from './contract.ts'
