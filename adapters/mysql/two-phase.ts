import { lastOf, plain, type Send, type SqlRequest } from '../sql/driver/connection.ts'
import { BranchAccessDenied, type BranchOutcome, type TwoPhase } from '../sql/driver/two-phase.ts'
import { numberOf } from './errors.ts'
import { hexLiteral } from './sessions.ts'

/** MySQL 8 refuses XA RECOVER with a general XA error, followed by the one that names the privilege. */
const noPrivilege = [1401, 1227]
const unknownBranch = 1397
const branchRolledBack = 1402
/** Since MySQL 8.0.29, an XA transaction may not use a temporary table. */
const temporaryTableInBranch = 4091

export const xa = (verb: string, name: string, rest = ''): SqlRequest => plain(`xa ${verb} ${hexLiteral(name)}${rest}`)

function explain(error: unknown): never {
  if (!noPrivilege.includes(numberOf(error) ?? 0)) throw error
  throw new BranchAccessDenied('its user lacks XA_RECOVER_ADMIN, and so cannot see prepared branches')
}

/**
 * Branches belong to the server, not to a database. MariaDB has no id that stays with its data, so its host and folder
 * stand in. A Galera node prepares nothing, and any other node may answer in its place.
 */
async function serverId(send: Send): Promise<string | null> {
  const names = "'server_uuid', 'hostname', 'datadir', 'wsrep_on'"
  const { rows } = lastOf(await send([plain(`show global variables where variable_name in (${names})`)]))
  const variables = new Map(rows.map(([name, value]) => [String(name), String(value)]))
  if (variables.get('wsrep_on') === 'ON') return null
  return variables.get('server_uuid') ?? `${variables.get('hostname')}:${variables.get('datadir')}`
}

async function list(send: Send): Promise<string[]> {
  const { rows } = lastOf(await send([plain('xa recover')]).catch(explain))
  return rows
    .filter(([format, , qualifier]) => Number(format) === 1 && Number(qualifier) === 0)
    .map((row) => String(row[3]))
}

export const twoPhase: TwoPhase = {
  namesLate: false,
  prepare: (name) => [xa('end', name), xa('prepare', name)],
  end: (name, outcome) => xa(outcome, name),
  list,
  serverId,
  isRefusal: (error) => numberOf(error) === temporaryTableInBranch,

  async finish(send: Send, name: string, outcome: BranchOutcome) {
    try {
      await send([xa(outcome, name)])
      return true
    } catch (error) {
      // So ends a branch that wrote nothing.
      if (numberOf(error) === branchRolledBack) return true
      if (numberOf(error) !== unknownBranch) throw error
      // The server says the same of a branch that is finished and of one that another session still has.
      return !(await list(send)).includes(name)
    }
  },
}
