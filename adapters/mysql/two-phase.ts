import { lastOf, plain, type Request, type Send } from '../sql/connection.ts'
import type { Outcome, TwoPhase } from '../sql/two-phase.ts'
import { numberOf } from './errors.ts'
import { hexLiteral } from './sessions.ts'

const noPrivilege = 1227
const unknownBranch = 1397
const branchRolledBack = 1402

export const xa = (verb: string, name: string, rest = ''): Request => plain(`xa ${verb} ${hexLiteral(name)}${rest}`)

async function list(send: Send): Promise<string[]> {
  const { rows } = lastOf(await send([plain('xa recover')]))
  return rows
    .filter(([format, , qualifier]) => Number(format) === 1 && Number(qualifier) === 0)
    .map((row) => String(row[3]))
}

export const twoPhase: TwoPhase = {
  namesLate: false,
  prepare: (name) => [xa('end', name), xa('prepare', name)],
  end: (name, outcome) => xa(outcome, name),
  // Without the privilege to list them, no branch is prepared here.
  list: (send) => list(send).catch((error: unknown) => (numberOf(error) === noPrivilege ? [] : Promise.reject(error))),

  async finish(send: Send, name: string, outcome: Outcome) {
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
