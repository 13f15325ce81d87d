/** Puts the lower layers together as one open federation. */
export type { Engine, SourceHealth } from './contract.ts'
export { type EngineOptions, openEngine } from './engine.ts'
export { find } from './query-runner.ts'
export { openSources } from './sources.ts'
