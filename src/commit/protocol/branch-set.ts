/**
 * One attempt's branches at the sources, from its first statement until it has finished or recovery has taken it over.
 * It refuses writes that no protocol could commit, logs the writes to tables without transactions, and runs the commit.
 */
import { type CommitWindow, isRunning } from '../../concurrency/index.ts'
import {
  atMost,
  discreetMessageOf,
  EntenteError,
  entry,
  hasCode,
  ignore,
  invariant,
  messageOf,
  must,
  together,
} from '../../runtime/index.ts'
import {
  type Change,
  type Journal,
  keysWritten,
  type Reader,
  type TableKey,
  type Write,
  type Written,
} from '../../source/index.ts'
import { answerMsMax, noteMs } from '../bounds.ts'
import { rowPlaceOf } from '../compensation/compensator.ts'
import { causeOf } from '../compensation/parked.ts'
import type { CoordinatorContext } from '../context.ts'
import type { Branches, Receipt, ReplicaFallback } from '../contract.ts'
import type { RecoveryManager } from '../recovery/recovery-manager.ts'
import type { Site } from '../sites/sites.ts'
import { TransactionRecord, withTables } from '../transaction-record.ts'
import { asRefusal, Participant, type ParticipantOptions, refuseForLog } from './participant.ts'
import { assignRoles, deliver, describeObstacle, obstacleOf, type ParticipantRoles, reachDecision } from './protocol.ts'

export class BranchSet implements Branches {
  readonly #record: TransactionRecord
  readonly #window: CommitWindow
  readonly #joining = new Map<string, Promise<Participant>>()
  /** The participants that wrote are kept in the order of their first writes. */
  readonly #participants = new Set<Participant>()
  #tables: readonly TableKey[] = []
  #writing = 0
  /** By source, the last write to a table without transactions. They run in turn, so the log has them in order. */
  readonly #directWrites = new Map<string, Promise<unknown>>()
  #writeFailure: { readonly error: unknown } | undefined

  constructor(
    private readonly context: CoordinatorContext,
    private readonly recoveryManager: RecoveryManager,
    private readonly options: ParticipantOptions,
    /** The sources that it may write. */
    private readonly writableSites: readonly Site[],
  ) {
    this.#record = new TransactionRecord(options.handle.id, options.key)
    this.#window = context.windows.open(options.handle)
  }

  async reader(source: string): Promise<Reader> {
    return (await this.#join(source)).reader
  }

  async write(source: string, write: Write): Promise<Written> {
    this.#writing++
    try {
      const participant = await this.#join(source)
      const tables = keysWritten(source, write.table.info)
      participant.use(write.table.info)
      if (participant.demoted) await participant.install()
      this.#admit(participant, write, tables)
      if (!write.table.info.transactional) return await this.#writeDirectly(participant, write, tables)
      return await participant.branch.write(write, this.#journalOf(participant)).catch(participant.rethrow)
    } catch (error) {
      this.#writeFailure ??= { error }
      throw error
    } finally {
      this.#writing--
    }
  }

  async runDeferredTriggers(source: string): Promise<void> {
    const { branch, rethrow } = await this.#join(source)
    await branch.runDeferredTriggers?.().catch(rethrow)
  }

  commit(receipt?: Receipt, fallback?: ReplicaFallback): Promise<void> {
    invariant(this.options.handle.state === 'committing', 'branches commit only when their transaction does')
    return this.recoveryManager.running(this.#record.id, () => this.#commit(receipt, fallback))
  }

  rollback(): Promise<void> {
    invariant(this.options.handle.state === 'aborting', 'branches roll back only when their transaction does')
    this.#record.decide('rollback', 'aborted')
    return this.recoveryManager.running(this.#record.id, () => this.#conclude(undefined))
  }

  #join(source: string): Promise<Participant> {
    if (!isRunning(this.options.handle)) return Promise.reject(ended())
    return entry(this.#joining, source, () => this.#begin(source))
  }

  async #begin(source: string): Promise<Participant> {
    await this.recoveryManager.recovered(source)
    const site = this.context.sites.get(source)
    const participant = await Participant.begin(this.context, this.options, site, this.#participants.size > 0)
    if (!isRunning(this.options.handle)) {
      await participant.rollback().catch(ignore)
      throw ended()
    }
    this.#participants.add(participant)
    return participant
  }

  /** Refuses a write that no protocol could commit together with those before it. */
  #admit(participant: Participant, { table: { info } }: Write, tables: readonly TableKey[]): void {
    if (!isRunning(this.options.handle)) throw ended()
    if (this.#writeFailure) throw this.#writeFailure.error
    const { site } = participant
    if (!participant.writable) throw site.readOnlyError()
    if (!info.transactional && !info.capturable) {
      const table = describeObstacle(site.name, obstacleOf(info))
      throw new EntenteError('NOT_UNDOABLE', `a write to ${table} could not be undone, and it has no transactions`)
    }
    this.context.windows.assertClear(tables)
    if (!participant.wrote && this.#participants.delete(participant)) this.#participants.add(participant)
    if (!info.transactional) participant.wroteDirectly = true
    else {
      participant.wrote = true
      if (!info.capturable || !this.#mayCompensate(participant)) participant.undoObstacle ??= obstacleOf(info)
    }
    this.#roles()
    this.#tables = withTables(this.#tables, tables)
  }

  /** Undo images cost a read, so they are recorded only if another source might have to commit after this one. */
  #mayCompensate({ site, prepares }: Participant): boolean {
    const mayDecide = ({ traits, settings, prepareRefusals }: Site): boolean => {
      if (!settings.bookkeeping || !traits) return settings.bookkeeping
      const mayRefuse = prepareRefusals.isExpected || prepareRefusals.hasRefused(this.options.handle.age)
      return traits.capabilities.transactions && (!traits.prepares || mayRefuse)
    }
    if (prepares || !site.settings.bookkeeping) return false
    return this.writableSites.some((other) => other !== site && mayDecide(other))
  }

  #journalOf({ undoObstacle, changes }: Participant): Journal | undefined {
    if (undoObstacle) return undefined
    return {
      intend: async () => {},
      record(recorded) {
        for (const change of recorded) changes.push(change)
      },
    }
  }

  #writeDirectly(participant: Participant, write: Write, tables: readonly TableKey[]): Promise<Written> {
    const { name } = participant.site
    const written = Promise.resolve(this.#directWrites.get(name)).then(async () => {
      await this.#window.cover(tables)
      if (!isRunning(this.options.handle)) throw ended()
      return writeDirectly(this.context, this.#record, participant, write, tables)
    })
    this.#directWrites.set(name, written)
    return written
  }

  #roles(): ParticipantRoles {
    const participants = [...this.#participants]
    try {
      return assignRoles(participants, this.options.keyed)
    } catch (error) {
      // Undo images were skipped because a source was expected to prepare. The next attempt records them from the
      // start.
      const [rerun] = participants.filter(({ demoted }) => demoted).map((one) => one.rerunUnprepared(error))
      throw rerun ?? error
    }
  }

  /** A source that turns out not to be undoable must commit last, so the former decider is then checked as well. */
  async #checkUndos({ compensated }: ParticipantRoles): Promise<ParticipantRoles> {
    await together(compensated.map((one) => one.checkUndo())).catch((error: unknown) => {
      throw asRefusal(error, 'SOURCE_UNAVAILABLE')
    })
    const roles = this.#roles()
    return compensated.some(({ undoObstacle }) => undoObstacle) ? this.#checkUndos(roles) : roles
  }

  async #commit(receipt: Receipt | undefined, fallback: ReplicaFallback | undefined): Promise<void> {
    const record = this.#record
    let roles: ParticipantRoles | undefined
    let failure: unknown
    try {
      if (this.#writeFailure) throw this.#writeFailure.error
      if (this.#writing > 0) throw new EntenteError('BAD_INPUT', 'the transaction ended before one of its writes did')
      for (const participant of this.#participants) if (participant.demoted) await participant.install()
      this.options.handle.signal.throwIfAborted()
      const planned = this.#roles()
      roles = planned.compensated.length > 0 ? await this.#checkUndos(planned) : planned
      await reachDecision(this.context, { roles, record, window: this.#window, tables: this.#tables, receipt })
    } catch (error) {
      failure = error
      if (!roles) record.decide('rollback', 'aborted')
    }
    if (!record.outcome && roles?.decider && !roles.marked) {
      await this.#awaitSession(roles.decider.site)
      throw unknown(`${messageOf(failure)}, so the transaction may have committed. An idempotency key would tell`)
    }
    if (!record.outcome && fallback) await this.#overrule(fallback).catch(ignore)
    await this.#conclude(failure)
    if (record.outcome !== 'commit') throw asRefusal(failure, roles?.decider ? 'SOURCE_UNAVAILABLE' : 'LOG_UNAVAILABLE')
    if (roles?.protocol) this.context.counters.commits[roles.protocol]++
  }

  /** A commit whose reply was lost may still take effect. Its tables stay blocked until its session has ended. */
  async #awaitSession(site: Site): Promise<void> {
    site.identity?.noteWrite()
    this.#record.lostCommit = { source: site.name, over: false }
    await this.recoveryManager.finish(this.#record)
    this.recoveryManager.release(this.#record)
    this.#window.close()
  }

  /** If a silent decider holds only replicas, log a rollback instead of waiting, and repair the replicas later. */
  async #overrule(fallback: ReplicaFallback): Promise<void> {
    const record = this.#record
    if (record.decider === null || !(await fallback.deferToRepair(record.decider))) return
    await record.save(this.context.log, { kind: 'decision', outcome: 'rollback' })
    record.decide('rollback', 'overruled')
  }

  /** Delivers the outcome to every source. Rejects unless the transaction is known to be committed or fully undone. */
  async #conclude(failure: unknown): Promise<void> {
    const record = this.#record
    const participants = [...this.#participants]
    if (this.#directWrites.size > 0) await this.#awaitDirectWrites(participants)
    await deliver(participants, record)
    if (record.state !== 'finished') await this.recoveryManager.finish(record)
    const lastError = this.recoveryManager.release(record)
    this.#window.close()
    for (const { site, wrote, wroteDirectly } of participants) if (wrote || wroteDirectly) site.identity?.noteWrite()
    if (record.outcome === 'commit') return
    if (record.outcome && this.#tables.length > 0) this.context.counters.rollbacks++
    const name = `transaction ${record.id}`
    const failed = failure === undefined ? 'failed' : `failed (${discreetMessageOf(failure)})`
    if (!record.outcome)
      throw unknown(`${name} is in doubt: ${lastError}. Recovery will finish it, whole or not at all`)
    if (record.exposed.length > 0) throw unknown(`${name} ${failed}, and is not yet undone: ${lastError}`)
    if (record.conflicts.length > 0) throw parkedError(record, failed)
  }

  /** An undo must know of every write. One that hangs is abandoned, and counts as one that may have happened. */
  async #awaitDirectWrites(participants: readonly Participant[]): Promise<void> {
    if (this.#writing === 0) return
    const writes = Promise.allSettled(this.#directWrites.values())
    await atMost(this.context.clock, answerMsMax, writes)
    if (this.#writing === 0) return
    for (const participant of participants) if (participant.wroteDirectly) participant.abandon()
    await atMost(this.context.clock, answerMsMax, writes)
  }
}

export function parkedError({ id, conflicts }: TransactionRecord, failed = 'failed'): EntenteError {
  const tables = new Set(conflicts.map(({ source, table }) => `${table.table} at source ${source}`))
  const problem = `its writes to ${[...tables].join(' and ')} were not all undone, because ${causeOf(conflicts)}`
  return new EntenteError('UNDO_CONFLICT', `transaction ${id} ${failed}, and ${problem}. See: entente txn show ${id}`)
}

const unknown = (message: string): EntenteError => new EntenteError('OUTCOME_UNKNOWN', message)
const ended = (): EntenteError => new EntenteError('BAD_INPUT', 'the transaction has ended')

/** Writes to a table without transactions. The intended change is durable in the log before it is sent. */
async function writeDirectly(
  { log, background }: CoordinatorContext,
  record: TransactionRecord,
  { site, branch }: Participant,
  write: Write,
  tables: readonly TableKey[],
): Promise<Written> {
  const source = site.name
  let intended: readonly Change[] = []
  let recorded: Change[] = []

  function noteEffect(unsure: readonly Change[]): void {
    if (intended.length + recorded.length > 0) record.note({ kind: 'effect', source, changes: recorded, unsure })
    intended = []
    recorded = []
  }

  const journal: Journal = {
    async intend(changes) {
      noteEffect([])
      await site.identity?.saved()?.catch(refuseForLog)
      const intent = { kind: 'intent', source, tables, changes, key: record.key } as const
      await record.save(log, intent).catch((error: unknown) => {
        // If it reached the disk, it must be cancelled there before another transaction makes the same change.
        if (hasCode(error, 'OUTCOME_UNKNOWN')) record.note({ ...intent, changes: [] })
        throw asRefusal(error, 'LOG_UNAVAILABLE')
      })
      intended = changes
    },
    record(changes) {
      for (const change of changes) recorded.push(change)
    },
  }

  try {
    const written = await branch.write(write, journal)
    noteEffect([])
    return written
  } catch (error) {
    const wasRefused = hasCode(error, 'CONSTRAINT_VIOLATION', 'BAD_INPUT', 'READ_ONLY')
    const known = new Set(recorded.map(subjectOf))
    noteEffect(wasRefused ? [] : intended.filter((change) => !known.has(subjectOf(change))))
    throw asRefusal(error, 'SOURCE_UNAVAILABLE')
  } finally {
    background.after(noteMs, () => record.save(log).catch(ignore))
  }
}

const subjectOf = (change: Change): string => rowPlaceOf(change, must(change.before ?? change.after))
