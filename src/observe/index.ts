/** Metrics, spans and log lines for requests and statements. */
export {
  inChildSpan,
  inClientsTrace,
  inSpan,
  isTraced,
  logFailure,
  Meters,
  type Observers,
  observeCall,
  observedSource,
  reportRequest,
} from './telemetry.ts'
