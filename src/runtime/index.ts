/** What every layer needs and no domain owns: errors, time, promises, collections, limits and the logger. */
export { ignore, onAbort, returnController, takeController, together, unlessAborted } from './async.ts'
export { atMost, type Clock, pause, systemClock, untilDone, within } from './clock.ts'
export { chunksOf, entry, groupBy, perObject, sum, TransientMap, TransientSet } from './collections.ts'
export {
  badInput,
  codeOf,
  counted,
  discreetMessageOf,
  EntenteError,
  type ErrorCode,
  errorCodes,
  hasCode,
  invariant,
  messageOf,
  must,
  quote,
  unknownName,
} from './errors.ts'
export { defaultLimits, type Limits, limitExceeded } from './limits.ts'
export { type Logger, silentLogger } from './logger.ts'
export { callByName, remoteApi } from './remote-api.ts'
export { startWorker } from './worker.ts'
