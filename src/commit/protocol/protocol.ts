/**
 * The commit protocols. `assignRoles` gives each participant a role, from what it wrote and what its source can do. All
 * four protocols are then one sequence, in which some roles may be empty:
 *
 *   1. vote      at once: read-only branches end, others prepare or insert markers, and the plan is logged if needed
 *   2. early     the compensated sources commit ahead of the decision, one by one
 *   3. decide    the decider commits; without one, the log takes the plan and the decision together
 *   4. deliver   the prepared branches commit, all at once
 *
 * Step 3 is a single durable write, and everything before it can be taken back. So after a failure anywhere there is
 * one place to ask, and the transaction's record says where. Say that A is prepared, B has committed in step 2, and the
 * process dies with C's commit on the wire. Recovery inserts C's marker as aborted. If that wins, C can never commit: A
 * is rolled back and B undone from the plan's images. If it finds C's own marker, A is committed.
 */
import type { CommitWindow } from '../../concurrency/index.ts'
import { EntenteError, invariant, must, together } from '../../runtime/index.ts'
import type { TableInfo, TableKey, UndoObstacle } from '../../source/index.ts'
import type { CoordinatorContext } from '../context.ts'
import type { CommitProtocol, Receipt } from '../contract.ts'
import type { PlanEntry } from '../log/entries.ts'
import { emptyNote, noteOf } from '../names.ts'
import type { TransactionRecord } from '../transaction-record.ts'
import { asRefusal, type Participant, refuseForLog } from './participant.ts'

/** A transaction's protocol, and each participant's role in it. */
export interface ParticipantRoles {
  /** Absent if nothing was written. */
  readonly protocol: CommitProtocol | undefined
  /** They have nothing to commit but, perhaps, a ticket. */
  readonly readOnlyParticipants: readonly Participant[]
  readonly prepared: readonly Participant[]
  /** They commit ahead of the decision, in this order. */
  readonly compensated: readonly Participant[]
  /** Its commit is the decision. Without one, the log decides. */
  readonly decider: Participant | undefined
  /** Whether the decider inserts a marker row, so that its outcome can be looked up later. */
  readonly marked: boolean
}

export interface CommitRequest {
  readonly roles: ParticipantRoles
  readonly record: TransactionRecord
  readonly window: CommitWindow
  readonly tables: readonly TableKey[]
  readonly receipt: Receipt | undefined
}

/** Runs steps 1 to 3. If it rejects, `record.outcome` is `rollback`, or absent where the decision's answer was lost. */
export async function reachDecision(context: CoordinatorContext, commit: CommitRequest): Promise<void> {
  const { roles, record, window, tables } = commit
  const { log } = context
  const plan = planOf(commit)
  const untouched = new Set(roles.compensated)
  try {
    await vote(context, commit, plan)
    if (tables.length > 0) await window.cover(tables, roles.protocol === 'one-phase')
    // Two-phase commit notices a missing log anyway, when it writes its decision.
    if (roles.protocol && roles.protocol !== 'two-phase') log.assertIntact?.()
    for (const participant of roles.compensated) {
      invariant(record.since && !participant.undoObstacle, 'a source commits early only if the log can undo it')
      log.assertOwned()
      untouched.delete(participant)
      await commitMarked(participant, record)
    }
    const allVoted = roles.prepared.every(({ preparedAs, ended }) => preparedAs && !ended)
    invariant(allVoted, 'every branch votes before the decision')
    log.assertOwned()
  } catch (error) {
    record.decide('rollback', 'aborted')
    for (const { site } of untouched) record.compensated.delete(site.name)
    throw asRefusal(error, 'SOURCE_UNAVAILABLE')
  }
  const cause = roles.decider ? 'decider' : 'log'
  try {
    if (roles.decider) await (roles.marked ? commitMarked(roles.decider, record) : roles.decider.commit())
    else if (roles.protocol || plan.receipt) await record.save(log, plan, { kind: 'decision', outcome: 'commit' })
  } catch (error) {
    if (error instanceof EntenteError && error.code !== 'OUTCOME_UNKNOWN') record.decide('rollback', cause)
    throw error
  }
  record.decide('commit', cause)
}

async function vote({ log }: CoordinatorContext, { roles, record }: CommitRequest, plan: PlanEntry): Promise<void> {
  const { readOnlyParticipants, prepared, compensated, decider, marked } = roles
  // Recovery must know which databases took part. Usually their identities are in the log already.
  const writers = marked ? [...prepared, ...compensated, ...(decider ? [decider] : [])] : []
  const records = writers.flatMap(({ site }) => site.identity?.saved() ?? [])
  if (records.length > 0) await together(records).catch(refuseForLog)
  // The commit of a read-only participant proves that it held its read locks up to here.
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

/** The plan need not be logged if the names of the prepared branches and the marker's note tell recovery enough. */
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

/** Step 4, or the rollback, over the branches' own connections. What fails stays in the record, for recovery. */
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

/** `NOT_UNDOABLE` if no protocol can make the writes atomic. */
export function assignRoles(participants: readonly Participant[], keyed: boolean): ParticipantRoles {
  const readOnlyParticipants = participants.filter(({ wrote }) => !wrote)
  const writers = participants.filter(({ wrote }) => wrote)
  const direct = participants.filter(({ wroteDirectly }) => wroteDirectly)
  assertMarkers(writers, direct, keyed)

  const [first] = writers
  if (first && writers.length === 1 && direct.length === 0 && (!keyed || canMark(first) || !first.prepares)) {
    return { protocol: 'one-phase', readOnlyParticipants, prepared: [], compensated: [], decider: first, marked: keyed }
  }
  const prepared = writers.filter(({ prepares }) => prepares)
  const others = writers.filter(({ prepares }) => !prepares)
  const decider = lastOf(others)
  const compensated = others.filter((other) => other !== decider)
  let protocol: CommitProtocol | undefined
  if (compensated.length + direct.length > 0) protocol = 'compensation'
  else if (decider) protocol = 'last-resource'
  else if (first) protocol = 'two-phase'
  return { protocol, readOnlyParticipants, prepared, compensated, decider, marked: true }
}

const canMark = ({ site, markerRefusal }: Participant): boolean => site.settings.bookkeeping && !markerRefusal

/** A source that neither prepares nor keeps markers cannot be asked what it did, so nothing may depend on it. */
function assertMarkers(writers: readonly Participant[], direct: readonly Participant[], keyed: boolean): void {
  if (!keyed && writers.length + direct.length < 2) return
  const unmarked = [...writers, ...direct].find((participant) => !participant.prepares && !canMark(participant))
  if (!unmarked) return
  const rule = 'so it can be written only alone, and without an idempotency key'
  const message = `source ${unmarked.site.name} does not prepare and has bookkeeping: false, ${rule}`
  throw unmarked.markerRefusal ?? new EntenteError('NOT_UNDOABLE', message)
}

function lastOf(others: readonly Participant[]): Participant | undefined {
  const notUndoable = others.filter(({ undoObstacle }) => undoObstacle !== undefined)
  if (notUndoable.length < 2) return notUndoable[0] ?? others.at(-1)
  const tables = notUndoable
    .map(({ site, undoObstacle }) => describeObstacle(site.name, must(undoObstacle)))
    .join(' and to ')
  const rule = 'only one source that does not prepare can commit last'
  throw new EntenteError('NOT_UNDOABLE', `the writes to ${tables} could not be undone, and ${rule}`)
}

/** For a table that is written without images. */
export function obstacleOf({ name, capturable, uncapturableBecause }: TableInfo): UndoObstacle {
  const cause = capturable ? 'its rows were not recorded' : 'a trigger or the lack of a key hides what a write does'
  return { table: name, because: uncapturableBecause ?? cause }
}

/** As in `account at source north (it has a trigger)`. */
export const describeObstacle = (source: string, { table, because }: UndoObstacle): string =>
  `${table.table} at source ${source} (${because})`
