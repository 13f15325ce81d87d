/** Translates the error numbers of MySQL and MariaDB to Entente's codes. */
import { EntenteError, type ErrorCode, messageOf } from '../../src/runtime/index.ts'
import { engineFailure } from '../sql/driver/connection.ts'

const codesByNumber: readonly (readonly [ErrorCode, readonly number[]])[] = [
  // Keys, nulls, a column without a default, checks, a view's check option, a trigger's own signal.
  ['CONSTRAINT_VIOLATION', [1022, 1048, 1062, 1169, 1216, 1217, 1364, 1369, 1451, 1452, 1586, 1644, 1761, 3819, 4025]],
  // A lock timeout, a deadlock, a row or a table that changed since the snapshot. Also a commit that a cluster's
  // certification rolled back: Galera reports a deadlock, and Group Replication 3101.
  ['CONFLICT', [1020, 1205, 1213, 1412, 1613, 1614, 1615, 3101, 3572]],
  // Out of range, cut, misspelt, or for a computed column.
  ['BAD_INPUT', [1264, 1265, 1292, 1366, 1367, 1406, 1690, 1906, 1916, 1918, 3105, 3140, 3157, 3988]],
  ['READ_ONLY', [1036, 1288, 1290, 1348, 1393, 1395, 1471, 1792, 1836]],
  // No such database, column or table.
  ['BAD_CONFIG', [1046, 1049, 1054, 1146]],
  // A packet, a sort or a list of placeholders that is too large.
  ['LIMIT_EXCEEDED', [1038, 1153, 1301, 1390]],
  ['TIMEOUT', [1969, 3024]],
  // A shutdown, a session that was killed or timed out, a commit that failed half way.
  ['SOURCE_UNAVAILABLE', [1053, 1152, 1158, 1159, 1160, 1161, 1180, 1184, 1317, 1927, 3169, 4031]],
  // A Galera node that is out of its cluster, and the client's errors that a proxy passes on as if it were the server.
  ['SOURCE_UNAVAILABLE', [1047, 2002, 2003, 2006, 2013, 2055]],
]

/** The server's number for an error, also after `translate`. */
export function numberOf(error: unknown): number | undefined {
  const cause = error instanceof EntenteError ? error.cause : error
  return cause instanceof Error && 'sqlState' in cause && 'errno' in cause ? Number(cause.errno) : undefined
}

/** Whether the server's or the user's connection limit was hit. 1226 is also used for hourly limits, which are not. */
export function isConnectionLimit(error: unknown): boolean {
  const number = numberOf(error)
  return number === 1040 || number === 1203 || (number === 1226 && messageOf(error).includes('max_user_connections'))
}

/** After an error that is not known to roll a commit back, the commit may have taken effect. */
export const mayHaveCommitted = ({ code }: EntenteError): boolean => code === 'SOURCE_ERROR' || code === 'TIMEOUT'

export function translate(source: string, error: unknown): EntenteError {
  if (error instanceof EntenteError) return error
  const number = numberOf(error)
  if (number === undefined) return engineFailure(source, 'SOURCE_UNAVAILABLE', error)
  const code = codesByNumber.find(([, numbers]) => numbers.includes(number))?.[0]
  return engineFailure(source, code ?? 'SOURCE_ERROR', error)
}
