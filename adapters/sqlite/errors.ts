import type { EntenteError, ErrorCode } from '../../src/runtime/index.ts'
import { engineFailure } from '../sql/driver/connection.ts'
import type { SqliteFault } from './protocol.ts'

const ownPrefix = 'BAD_INPUT: '

/** By the code and the message together; the first match counts. */
const codesByFault: readonly (readonly [ErrorCode, RegExp])[] = [
  [
    'BAD_INPUT',
    /^SQLITE_(?:CONSTRAINT_DATATYPE|MISMATCH)|^ BAD_INPUT: |^SQLITE_ERROR cannot \w+ (?:into )?generated column/,
  ],
  ['CONSTRAINT_VIOLATION', /^SQLITE_CONSTRAINT/],
  ['CONFLICT', /^SQLITE_(?:BUSY|LOCKED|PROTOCOL)/],
  ['READ_ONLY', /^SQLITE_READONLY|^SQLITE_ERROR cannot modify/],
  ['BAD_CONFIG', /^SQLITE_ERROR (?:no such (?:table|column)|table .* has no column)/],
  ['LIMIT_EXCEEDED', /^SQLITE_TOOBIG|^SQLITE_ERROR (?:too many|Expression tree is too large)/],
  ['SOURCE_UNAVAILABLE', /^SQLITE_(?:CANTOPEN|NOTADB|IOERR)/],
]

const doubleQuotedString = /should this be a string literal in single-quotes\?$/
const doubleQuotesAdvice =
  'A view or trigger has a string in double quotes, which this build of SQLite takes for a name: create it again with single quotes'

export function translate(source: string, path: string, fault: SqliteFault): EntenteError {
  if (doubleQuotedString.test(fault.message)) {
    return engineFailure(source, 'BAD_CONFIG', undefined, `${fault.message} ${doubleQuotesAdvice}`)
  }
  const code = codesByFault.find(([, pattern]) => pattern.test(`${fault.code} ${fault.message}`))?.[0] ?? 'SOURCE_ERROR'
  const text = code === 'SOURCE_UNAVAILABLE' ? `${fault.message}: ${path}` : fault.message.replace(ownPrefix, '')
  return engineFailure(source, code, Object.assign(new Error(fault.message), { code: fault.code }), text)
}
