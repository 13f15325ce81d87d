import { ignore } from './async.ts'

/** The part of a structured logger that the engine uses; pino's fits. */
export interface Logger {
  debug(fields: object, message: string): void
  info(fields: object, message: string): void
  warn(fields: object, message: string): void
  error(fields: object, message: string): void
}

export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore }
