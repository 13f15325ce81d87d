/** Translates the errors of MongoDB and its driver to Entente's codes. */
import {
  MongoError,
  MongoNetworkError,
  MongoServerError,
  MongoServerSelectionError,
  MongoWriteConcernError,
} from 'mongodb'
import { EntenteError, type ErrorCode, hasCode, messageOf } from '../../../src/runtime/index.ts'

export const duplicateKey = 11000
export const unauthorized = 13
export const invalidDocument = 121
export const writeConflict = 112

const serverCodes: readonly (readonly [ErrorCode, readonly number[]])[] = [
  ['CONSTRAINT_VIOLATION', [duplicateKey, invalidDocument]],
  // A lock or a deadline that ran out, a snapshot that is gone, a transaction that the server ended.
  ['CONFLICT', [writeConflict, 24, 50, 225, 239, 246, 251, 290]],
  // A chunk or a database that is moving to another shard, a collection that was dropped or renamed under a query.
  ['CONFLICT', [63, 150, 175, 249, 250, 262, 272, 343, 13388]],
  // A refused login, a shutdown, a change of primary, a session or cursor that was killed.
  ['SOURCE_UNAVAILABLE', [6, 7, 18, 43, 89, 91, 189, 237, 9001, 10107, 11600, 11601, 11602, 13435, 13436]],
  // A router that cannot reach a shard or its primary, a member that has no majority.
  ['SOURCE_UNAVAILABLE', [71, 133, 134, 202, 317, 384]],
  // A field that cannot have that name or value, a document nested too deeply.
  ['BAD_INPUT', [15, 52, 53, 66]],
  // Too much memory, too large a document.
  ['LIMIT_EXCEEDED', [146, 292, 10334, 17419]],
  // A view.
  ['READ_ONLY', [166]],
]

/** The server's number for an error, also after `translate`. */
export function serverCodeOf(error: unknown): unknown {
  const cause = error instanceof EntenteError ? error.cause : error
  return cause instanceof MongoServerError ? cause.code : undefined
}

/** Whether the server says that the transaction has rolled back, and may succeed if it runs again. */
export const isTransient = (error: unknown): boolean =>
  error instanceof MongoServerError && error.hasErrorLabel('TransientTransactionError')

/** For `catch`: returns `fallback` if the server does not allow the command, or does not know it. */
export const ifRefused =
  <T>(fallback: T) =>
  (error: unknown): T => {
    if (hasCode(error, 'SOURCE_ERROR') && serverCodeOf(error) !== undefined) return fallback
    throw error
  }

/** Whether a command may have taken effect although it was cut off, by the network or by a shutdown. */
export const lostAnswer = (error: unknown): boolean =>
  hasCode(error, 'SOURCE_UNAVAILABLE') &&
  error.cause !== undefined &&
  !(error.cause instanceof MongoServerSelectionError)

/** The driver's errors, other than `MongoNetworkError`, for a connection that cannot be had or used. */
const unreachable = new Set(
  [
    'ServerSelection TopologyClosed NotConnected ServerClosed ClientClosed PoolClosed ExpiredSession',
    'WaitQueueTimeout OperationTimeout StalePrimary',
  ].flatMap((names) => names.split(' ').map((name) => `Mongo${name}Error`)),
)

/** The driver passes on some of a socket's errors as they are, such as `EPIPE` while it waits to send. */
const socketCodes = /^(?:E(?:PIPE|CONN|HOST|NET|TIMEDOUT|NOTCONN|NOTFOUND|AI_)|ERR_(?:STREAM|SOCKET|SSL|TLS)_)/

function codeOf(error: unknown): ErrorCode {
  // The write was made, but too few members have confirmed it.
  if (error instanceof MongoWriteConcernError) return 'SOURCE_UNAVAILABLE'
  const code = serverCodeOf(error)
  if (typeof code === 'number') {
    const known = serverCodes.find(([, codes]) => codes.includes(code))?.[0]
    return known ?? (isTransient(error) ? 'CONFLICT' : 'SOURCE_ERROR')
  }
  if (error instanceof MongoNetworkError) return 'SOURCE_UNAVAILABLE'
  if (error instanceof MongoError && unreachable.has(error.name)) return 'SOURCE_UNAVAILABLE'
  // The driver builds a command in a buffer a little larger than the 16 MiB that the server takes.
  if (error instanceof RangeError) return 'LIMIT_EXCEEDED'
  const fromSocket =
    error instanceof Error && ('syscall' in error || ('code' in error && socketCodes.test(`${error.code}`)))
  return fromSocket ? 'SOURCE_UNAVAILABLE' : 'SOURCE_ERROR'
}

/** The server's messages name indexes, and so fields, so callers other than the admin get these. */
const discreetByCode: Partial<Record<ErrorCode, string>> = {
  SOURCE_ERROR: 'the server refused a command',
  CONSTRAINT_VIOLATION: 'the write breaks a constraint',
}

export function translate(source: string, error: unknown): EntenteError {
  if (error instanceof EntenteError) return error
  const code = codeOf(error)
  const text = error instanceof RangeError ? "a document or a command is over MongoDB's 16 MiB" : messageOf(error)
  // The server quotes stored values, and on a refusal the whole command.
  const brief = text.replace(/ (?:dup key:|to execute command) .*/s, '')
  return new EntenteError(code, `source ${source}: ${code === 'CONSTRAINT_VIOLATION' ? text : brief}`, {
    cause: error,
    discreet: `source ${source}: ${discreetByCode[code] ?? brief}`,
  })
}
