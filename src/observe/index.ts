/** Metrics, spans and log lines for requests and statements. */
export { observedSource } from './source-calls.ts'
export {
  inChildSpan,
  inClientsTrace,
  inSpan,
  isTraced,
  logFailure,
  Meters,
  type Observers,
  observeCall,
  reportRequest,
} from './telemetry.ts'
