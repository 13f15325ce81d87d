/** Translates PostgreSQL's errors to Entente's codes, and tells which of them end the session. */
import pg from 'pg'
import type { EntenteError, ErrorCode } from '../../src/runtime/index.ts'
import { engineFailure } from '../sql/driver/connection.ts'

/** By the start of the SQLSTATE; the first match counts. */
const codesByState: readonly (readonly [ErrorCode, RegExp])[] = [
  // Also a trigger's own exception, and a view's check option.
  ['CONSTRAINT_VIOLATION', /^(?:23|P0001|44)/],
  // A deadlock, a serialization failure, a standby's conflict with recovery, a lock timeout, a busy prepared branch.
  ['CONFLICT', /^(?:40|55P03|55006)/],
  // Also a value for a column that is always generated.
  ['BAD_INPUT', /^(?:22|428C9)/],
  ['READ_ONLY', /^25006/],
  // No such table, column or schema.
  ['BAD_CONFIG', /^(?:42P01|42703|3F000)/],
  ['LIMIT_EXCEEDED', /^54/],
  ['TIMEOUT', /^57014/],
]

/**
 * Whether the session is over, or the outcome of its statement is unknown: by a broken connection (class 08, which is
 * also what a pooler and a foreign table report), a shutdown, an operator or an idle timeout.
 */
export const isFatal = (error: unknown): boolean =>
  !(error instanceof pg.DatabaseError) ||
  error.severity === 'FATAL' ||
  /^(?:08|57P0|25P03|40003)/.test(error.code ?? '08')

/** A write in a read-only transaction, or a transaction that asks a standby for `read write`. */
export const isReadOnlyRefusal = ({ code, routine }: pg.DatabaseError): boolean =>
  code === '25006' || (code === '0A000' && routine === 'call_bool_check_hook')

function codeOf({ code = '', routine }: pg.DatabaseError): ErrorCode {
  // A table was altered under a prepared statement, which has now been dropped.
  if (routine === 'RevalidateCachedQuery') return 'CONFLICT'
  // The server has as many prepared branches as it allows, until another transaction ends.
  if (routine === 'MarkAsPreparing' && code === '53200') return 'CONFLICT'
  if (routine === 'error_view_not_updatable' || routine === 'rewriteTargetView') return 'READ_ONLY'
  return codesByState.find(([, state]) => state.test(code))?.[0] ?? 'SOURCE_ERROR'
}

/** For an error after which the session is still usable. */
export function translate(source: string, error: pg.DatabaseError): EntenteError {
  const code = codeOf(error)
  const detail = code === 'CONSTRAINT_VIOLATION' && error.detail ? ` (${error.detail})` : ''
  return engineFailure(source, code, error, error.message + detail)
}
