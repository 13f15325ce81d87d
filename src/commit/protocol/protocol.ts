/**
 * The commit itself. All four protocols are one sequence, in which some roles may be empty:
 *
 *   1. vote      bystanders end, preparers prepare, markers are inserted, and the plan is logged, all at once
 *   2. expose    the compensated sources commit, one by one
 *   3. decide    the decider commits; without one, the log takes the plan and the decision together
 *   4. deliver   the prepared branches commit, all at once
 *
 * Step 3 is a single durable write, and everything before it can be taken back. So after a failure anywhere there is
 * one place to ask, and the dossier says where. Say that A is prepared, B has committed in step 2, and the process
 * dies with C's commit on the wire. Recovery inserts C's marker as aborted. If that wins, C can never commit: A is
 * rolled back and B undone from the plan's images. If it finds C's own marker, A is committed.
 */
import type { CommitWindow } from '../../concurrency/contract.ts'
import { together } from '../../runtime/async.ts'
import { EntenteError } from '../../runtime/errors.ts'
import type { TableKey } from '../../source/sources.ts'
import type { CoordinatorContext } from '../context.ts'
import type { Receipt } from '../contract.ts'
import type { PlanEntry } from '../log/entries.ts'
import { emptyNote, noteOf } from '../marker-note.ts'
import type { TransactionRecord } from '../transaction-record.ts'
import { asRefusal, type Participant, refuseForLog } from './participant.ts'
import type { ParticipantRoles } from './roles.ts'

export interface CommitRequest {
  readonly roles: ParticipantRoles
  readonly record: TransactionRecord
  readonly window: CommitWindow
  readonly tables: readonly TableKey[]
  readonly receipt: Receipt | undefined
}

/** Runs steps 1 to 3. If it rejects, `dossier.outcome` is `rollback`, or absent where the decision's answer was lost. */
export async function decide(context: CoordinatorContext, commit: CommitRequest): Promise<void> {
  const { roles, record, window, tables } = commit
  const { log } = context
  const plan = planOf(commit)
  const untouched = new Set(roles.compensated)
  try {
    await vote(context, commit, plan)
    if (tables.length > 0) await window.cover(tables, roles.protocol === 'one-phase')
    // Two-phase commit finds that out by logging its decision.
    if (roles.protocol && roles.protocol !== 'two-phase') log.assertIntact?.()
    for (const participant of roles.compensated) {
      log.assertOwned()
      untouched.delete(participant)
      await commitMarked(participant, record)
    }
    log.assertOwned()
  } catch (error) {
    record.outcome = 'rollback'
    for (const { site } of untouched) record.compensated.delete(site.name)
    throw asRefusal(error, 'SOURCE_UNAVAILABLE')
  }
  try {
    if (roles.decider) await (roles.marked ? commitMarked(roles.decider, record) : roles.decider.commit())
    else if (roles.protocol || plan.receipt) await record.save(log, plan, { kind: 'decision', outcome: 'commit' })
    record.outcome = 'commit'
  } catch (error) {
    if (error instanceof EntenteError && error.code !== 'OUTCOME_UNKNOWN') record.outcome = 'rollback'
    throw error
  }
}

async function vote({ log }: CoordinatorContext, { roles, record }: CommitRequest, plan: PlanEntry): Promise<void> {
  const { readOnlyParticipants, prepared, compensated, decider, marked } = roles
  // Recovery must know which databases took part. The log mostly does already.
  const writers = marked ? [...prepared, ...compensated, ...(decider ? [decider] : [])] : []
  const records = writers.flatMap(({ site }) => site.identity?.saved() ?? [])
  if (records.length > 0) await together(records).catch(refuseForLog)
  // A bystander's commit shows that it held its read locks up to here.
  const calls = [...readOnlyParticipants.map((one) => one.commit()), ...prepared.map((one) => one.prepare(decider))]
  if (decider && marked) {
    const logged = mustLogFirst(roles, plan)
    const note = logged ? emptyNote : noteOf(plan)
    calls.push(...[...compensated, decider].map((one) => one.mark(note)))
    if (!logged) record.note(plan)
    else calls.push(record.save(log, plan).catch(refuseForLog))
  } else record.apply(plan)
  if (calls.length > 0) await together(calls)
}

/** The log can be spared where the names of the prepared branches and the marker's note tell recovery all that it needs. */
function mustLogFirst({ protocol, prepared }: ParticipantRoles, { receipt }: PlanEntry): boolean {
  return protocol === 'compensation' || receipt !== null || prepared.some(({ site }) => !site.source.recovery.namesLate)
}

async function commitMarked(participant: Participant, record: TransactionRecord): Promise<void> {
  await participant.commit()
  record.markers.push({ source: participant.site.name, key: participant.markerKey })
}

function planOf({ roles: { prepared, compensated, decider }, tables, receipt }: CommitRequest): PlanEntry {
  return {
    kind: 'plan',
    tables,
    branches: prepared.map((one) => ({ source: one.site.name, name: one.nameUnder(decider) })),
    compensated: compensated.map(({ site, changes }) => ({ source: site.name, changes })),
    decider: decider?.site.name ?? null,
    receipt: receipt ?? null,
  }
}

/** Step 4, or its opposite, over the branches' own connections. What it cannot finish stays in the dossier. */
export async function deliver(participants: readonly Participant[], record: TransactionRecord): Promise<void> {
  const open = participants.filter(({ ended }) => !ended)
  if (open.length === 0) return
  await Promise.allSettled(
    open.map(async (participant) => {
      if (!record.outcome) return participant.abandon()
      await (record.outcome === 'commit' ? participant.commit() : participant.rollback())
      if (participant.preparedAs) record.finishBranch(participant.preparedAs)
    }),
  )
}
