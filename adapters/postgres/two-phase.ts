import pg from 'pg'
import { hasCode } from '../../src/values/errors.ts'
import { plain, type Request, runner } from '../sql/connection.ts'
import { engineCodeOf } from '../sql/failures.ts'
import type { Outcome, TwoPhase } from '../sql/two-phase.ts'

const noSuchBranch = '42704'
const branchIsBusy = '55000'

const end = (name: string, outcome: Outcome): Request => plain(`${outcome} prepared ${pg.escapeLiteral(name)}`)

export const twoPhase: TwoPhase = {
  namesLate: true,
  prepare: (name) => [plain(`prepare transaction ${pg.escapeLiteral(name)}`)],
  end,

  async finish(send, name, outcome) {
    try {
      await send([end(name, outcome)])
    } catch (error) {
      if (engineCodeOf(error) === branchIsBusy || hasCode(error, 'CONFLICT')) return false
      if (engineCodeOf(error) !== noSuchBranch) throw error
    }
    return true
  },

  async list(send) {
    const rows = await runner(send)(`select gid from pg_prepared_xacts
      where database = current_database() and (owner = current_user or current_setting('is_superuser') = 'on') order by prepared`)
    return rows.map(String)
  },
}
