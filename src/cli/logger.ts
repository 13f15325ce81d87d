import { destination, pino, stdTimeFunctions } from 'pino'
import type { Logger } from '../runtime/logger.ts'

export const logLevels = ['debug', 'info', 'warn', 'error', 'silent']

/** One JSON object a line, on standard error. */
export const createLogger = (level: string): Logger =>
  pino(
    { level, timestamp: stdTimeFunctions.isoTime, formatters: { level: (label) => ({ level: label }) } },
    destination(2),
  )
