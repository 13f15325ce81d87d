import type { CommitWindow } from '../../concurrency/index.ts'
import { discreetMessageOf, EntenteError, hasCode, ignore, invariant, together } from '../../runtime/index.ts'
import { restoreParked } from '../compensation/parked.ts'
import { undoCompensated, undoDirect } from '../compensation/undo.ts'
import type { CoordinatorContext } from '../context.ts'
import type { Resolution } from '../contract.ts'
import type { Outcome } from '../log/entries.ts'
import { markerKey } from '../names.ts'
import type { TransactionRecord } from '../transaction-record.ts'

/** An attempt that a failure interrupted, and the steps that finish it. Each is safe to repeat. */
export class UnfinishedTransaction {
  /** Why the last try failed. */
  lastError = 'recovery is at work on it'
  /** Whether the failure will last until an operator acts, unlike that of a source which is down. */
  stuck = false
  #window: CommitWindow | undefined
  #blocked = ''
  #turn: Promise<void> = Promise.resolve()
  #advancing: Promise<void> | undefined
  /** An operator's decision is on its way to the log. */
  #imposing = false

  constructor(
    private readonly context: CoordinatorContext,
    readonly record: TransactionRecord,
  ) {}

  /** Does all that can be done now. Never rejects. */
  advance(): Promise<void> {
    this.#advancing ??= this.#inTurn(() => this.#advance())
      .catch((error: unknown) => {
        this.lastError = discreetMessageOf(error)
        this.stuck = hasCode(error, 'BAD_CONFIG', 'READ_ONLY', 'SOURCE_ERROR')
        this.context.logger.debug({ transactionId: this.record.id, err: error }, 'a transaction stays unfinished')
      })
      .finally(() => {
        this.#advancing = undefined
      })
    return this.#advancing
  }

  /** Logs why the attempt is waiting, so that `txn list` can show it. Returns whether the reason has changed. */
  logProgress(): boolean {
    const { record, context } = this
    // Not logged: after a restart, fencing ends the session that this attempt waits for.
    if (record.lostCommit) return false
    const isParked = record.state === 'parked'
    const isNews = record.noteProgress(isParked ? null : this.lastError, this.stuck && !isParked)
    record.save(context.log).catch(ignore)
    return isNews
  }

  /** Blocks access to exactly those tables that do not show the outcome yet. */
  block(): void {
    const { id, unsettled, awaited, outcome, decider } = this.record
    const blocked = JSON.stringify([unsettled, outcome])
    if (blocked === this.#blocked) return
    this.#blocked = blocked
    const former = this.#window
    this.#window = unsettled.length > 0 ? this.context.windows.open() : undefined
    const decides = decider ? `source ${decider}` : 'the decision log'
    const needed = outcome ? `source ${awaited.join(' and ')}` : decides
    const message = `this data is unavailable until transaction ${id} is finished, which needs ${needed}`
    this.#window?.cover(unsettled).catch(ignore)
    this.#window?.blockWith(new EntenteError('SOURCE_UNAVAILABLE', message))
    former?.close()
  }

  /**
   * The decider's marker row was found to say "committed". A decision that an operator made while the decider was
   * unreachable still stands, because it may have been carried out in part.
   */
  noteCommitMarker(): void {
    if (!this.record.outcome && !this.#imposing) this.record.decide('commit', 'marker')
  }

  resolve(choice: Resolution, version: string | undefined): Promise<void> {
    return this.#inTurn(async () => {
      const { record, context } = this
      assertOffered(record.id, choicesOf(record, this.stuck), choice)
      if (choice === 'commit' || choice === 'rollback') return this.#impose(choice)
      if (record.lostCommit) return record.endLostCommit()
      if (choice === 'restore') await restoreParked(context, record, version)
      else if (this.stuck) await this.#giveUpBranches()
      if (record.outcome === 'commit') return record.save(context.log)
      invariant(record.outcome === 'rollback', 'an undo is given up only after a decision to roll back')
      await context.replicas?.resolved(record.tablesNotUndone, choice)
      await record.save(context.log, { kind: 'resolved' })
    })
  }

  #inTurn(step: () => Promise<void>): Promise<void> {
    const result = this.#turn.then(step)
    this.#turn = result.catch(ignore)
    return result
  }

  async #advance(): Promise<void> {
    const { context, record } = this
    context.log.assertOwned()
    if (record.lostCommit) {
      await context.sites.get(record.lostCommit.source).endSession(record.id)
      return record.endLostCommit()
    }
    const outcome = record.outcome ?? (await this.#findOutcome())
    const deliveries = [...record.branches].map(async ([name, source]) => {
      await context.sites.get(source).finish(record.id, name, outcome)
      record.finishBranch(name)
    })
    const undos = record.exposed.map(async (source) => {
      await undoCompensated(context, record, context.sites.get(source))
      await undoDirect(context, record, context.sites.get(source))
    })
    await together([...deliveries, ...undos])
  }

  async #findOutcome(): Promise<Outcome> {
    const { record, context } = this
    if (record.decider === null) {
      // A decision to commit may have reached the disk. Only a later entry can overrule it.
      await record.save(context.log, { kind: 'decision', outcome: 'rollback' })
      record.decide('rollback', 'presumed')
      return 'rollback'
    }
    const site = context.sites.get(record.decider)
    const key = markerKey(record.id, site.tag)
    const committed = await site.committed(key)
    // A scan of the markers may have found the commit while this call was pending.
    const outcome = record.outcome ?? (committed ? 'commit' : 'rollback')
    record.decide(outcome, 'marker')
    record.markers.push({ source: site.name, key })
    return outcome
  }

  /** Applies an operator's decision, which is accepted only if the decider cannot be asked or agrees. */
  async #impose(outcome: Outcome): Promise<void> {
    const { record, context } = this
    const real = await this.#findOutcome().catch(() => record.outcome)
    if (real && real !== outcome) {
      throw new EntenteError('BAD_INPUT', `transaction ${record.id} is no longer in doubt: the decision is to ${real}`)
    }
    this.#imposing = true
    try {
      if (!real && record.decider !== null) await this.#reportUnconfirmed([record.decider])
      record.notePlan()
      await record.save(context.log, { kind: 'decision', outcome })
      record.decide(outcome, 'operator')
    } finally {
      this.#imposing = false
    }
  }

  /** Refuses while a source still lists one of them: with the decision gone, recovery would later roll it back. */
  async #giveUpBranches(): Promise<void> {
    const { record, context } = this
    for (const [name, source] of record.branches) {
      const list = async (): Promise<string[]> => context.sites.get(source).prepared()
      if (!(await list().catch((): string[] => [])).includes(name)) continue
      const advice = `let a user who may do so ${record.outcome} it there`
      throw new EntenteError('BAD_INPUT', `source ${source} still holds the prepared branch ${name}: ${advice}`)
    }
    if (record.outcome === 'commit') await this.#reportUnconfirmed([...record.branches.values()])
    for (const name of [...record.branches.keys()]) record.finishBranch(name)
    record.noteProgress(null, false)
  }

  /** Without a plan in the log, the transaction may have written any table of these sources. */
  async #reportUnconfirmed(sources: readonly string[]): Promise<void> {
    const tables = sources.flatMap((source) => {
      const known = this.record.tables.filter((key) => key.source === source)
      return known.length > 0 ? known : [{ source, table: null }]
    })
    await this.context.replicas?.unconfirmed(tables)
  }
}

/** What an operator may choose. `stuck`: the cause of the wait will not go away by itself. */
export function choicesOf({ state, exposed, lostCommit }: TransactionRecord, stuck: boolean): Resolution[] {
  if (lostCommit) return ['keep']
  if (state === 'in-doubt') return ['commit', 'rollback']
  if (state === 'parked') return ['keep', 'restore']
  return exposed.length > 0 || stuck ? ['keep'] : []
}

export function assertOffered(id: string, choices: readonly Resolution[], choice: Resolution): void {
  if (choices.includes(choice)) return
  const offer = choices.length > 0 ? `choose ${choices.join(' or ')}` : 'it is decided, and recovery will finish it'
  throw new EntenteError('BAD_INPUT', `transaction ${id} cannot be resolved by ${choice}: ${offer}`)
}
