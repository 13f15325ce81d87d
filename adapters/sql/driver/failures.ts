import { EntenteError, type ErrorCode, hasCode, messageOf } from '../../../src/runtime/errors.ts'

/** An error in words of our own, which quote no stored value. */
export const sourceError = (source: string, code: ErrorCode, message: string, cause?: unknown): EntenteError =>
  new EntenteError(code, `source ${source}: ${message}`, { cause })

/** An engine's words may quote rows and name hidden columns. These stand in for them. */
const discreetByCode: Partial<Record<ErrorCode, string>> = {
  BAD_CONFIG: 'a table or a column is missing',
  BAD_INPUT: 'a value does not fit its column',
  CONFLICT: 'another transaction was in the way',
  CONSTRAINT_VIOLATION: 'the write breaks a constraint',
  LIMIT_EXCEEDED: 'the statement is past a limit of the database',
  READ_ONLY: 'the data cannot be written',
  SOURCE_UNAVAILABLE: 'the database cannot be reached',
}

/** An error in the engine's or the driver's words. */
export function engineFailure(source: string, code: ErrorCode, cause: unknown, text = textOf(cause)): EntenteError {
  const discreet = `source ${source}: ${discreetByCode[code] ?? 'the database refused a statement'}`
  return new EntenteError(code, `source ${source}: ${text}`, { cause, discreet })
}

/** Connecting to a host with several addresses fails with an error that has no message of its own. */
const textOf = (error: unknown): string =>
  error instanceof AggregateError ? error.errors.map(messageOf).join('; ') : messageOf(error)

/** Adds the source's name to an error of the language, which does not know it. */
export function withSourceName(source: string, error: unknown): unknown {
  const prefix = `source ${source}: `
  if (!hasCode(error, 'BAD_CONFIG', 'BAD_INPUT', 'READ_ONLY') || error.message.startsWith(prefix)) return error
  return new EntenteError(error.code, prefix + error.message, { discreet: prefix + error.discreet })
}

/** The engine's own code for an error. */
export function engineCodeOf(error: unknown): unknown {
  const cause = error instanceof EntenteError ? error.cause : error
  return cause instanceof Error && 'code' in cause ? cause.code : undefined
}

/** For `catch`: answers `fallback` to these failures, and throws the others. */
export const tolerating =
  <T>(fallback: T, ...codes: readonly ErrorCode[]) =>
  (error: unknown): T => {
    if (hasCode(error, ...codes)) return fallback
    throw error
  }
