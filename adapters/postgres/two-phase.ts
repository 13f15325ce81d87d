import pg from 'pg'
import { EntenteError, hasCode } from '../../src/runtime/errors.ts'
import { plain, runner, type SqlRequest } from '../sql/driver/connection.ts'
import { engineCodeOf } from '../sql/driver/failures.ts'
import { BranchAccessDenied, type BranchOutcome, type TwoPhase } from '../sql/driver/two-phase.ts'

const noSuchBranch = '42704'
const branchIsBusy = '55000'
const noPrivilege = '42501'
const notSupported = '0A000'

const onStandby = 'it is a standby, which shows no prepared branches until it is promoted'

const end = (name: string, outcome: BranchOutcome): SqlRequest => plain(`${outcome} prepared ${pg.escapeLiteral(name)}`)

export const twoPhase: TwoPhase = {
  namesLate: true,
  prepare: (name) => [plain(`prepare transaction ${pg.escapeLiteral(name)}`)],
  end,

  async finish(send, name, outcome) {
    try {
      await send([end(name, outcome)])
    } catch (error) {
      const code = engineCodeOf(error)
      if (code === branchIsBusy || hasCode(error, 'CONFLICT')) return false
      if (code === noPrivilege)
        throw new BranchAccessDenied(`only the user who prepared ${name}, or a superuser, may finish it`)
      if (hasCode(error, 'READ_ONLY')) throw new BranchAccessDenied(onStandby)
      if (code !== noSuchBranch) throw error
    }
    return true
  },

  /** Every user sees the branches of all users. One statement asks both questions, so that one server answers them. */
  async list(send) {
    const rows = await runner(send)(`select gid, prepared from pg_prepared_xacts where database = current_database()
      union all select null, null where pg_is_in_recovery() order by prepared`)
    if (rows.some(([name]) => name === null)) throw new BranchAccessDenied(onStandby)
    return rows.map(([name]) => String(name))
  },

  /**
   * A standby shares all three numbers with its primary. Promotion and point-in-time recovery begin a new timeline,
   * which may lack the last branches of the old one. Until its first checkpoint, only the recovery data shows it.
   */
  async serverId(send) {
    const [[id] = []] = await runner(send)(
      `select system_identifier || '/' || oid || '/' || greatest(timeline_id, min_recovery_end_timeline)
       from pg_control_system(), pg_control_checkpoint(), pg_control_recovery(), pg_database
       where datname = current_database()`,
    )
    return String(id)
  },

  /**
   * The server will not prepare after NOTIFY or LISTEN, with a temporary object, a foreign table or a held cursor, or
   * while `max_prepared_transactions` is 0. The routine tells that from a statement's errors, in any language.
   */
  isRefusal(error) {
    const cause = error instanceof EntenteError ? error.cause : undefined
    if (!(cause instanceof pg.DatabaseError)) return false
    const { code, routine = '' } = cause
    return code === notSupported
      ? /Prepare|xact_callback/i.test(routine)
      : code === '55000' && routine === 'MarkAsPreparing'
  },
}
