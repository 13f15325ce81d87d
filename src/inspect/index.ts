/** The work behind `init` and `check`. */
export type { CheckReport } from './check/check.ts'
export type { CheckProgress } from './check/data.ts'
export type { Finding } from './check/finding.ts'
export { reportSources, type SourceReport } from './check/protocols.ts'
export type { FederationDraft } from './init/contract.ts'
export { UrlWriter } from './init/urls.ts'
