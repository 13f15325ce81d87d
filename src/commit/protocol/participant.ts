import type { TransactionHandle } from '../../concurrency/index.ts'
import { EntenteError, hasCode, messageOf, perObject, within } from '../../runtime/index.ts'
import {
  type Branch,
  type Change,
  type Reader,
  type Statement,
  type TableInfo,
  tablesOf,
  type UndoObstacle,
} from '../../source/index.ts'
import { answerMsMax, idleMarginMs } from '../bounds.ts'
import type { CoordinatorContext } from '../context.ts'
import { branchName, deciderSuffix, markerKey } from '../names.ts'
import type { Site } from '../sites/sites.ts'

export interface ParticipantOptions {
  readonly handle: TransactionHandle
  readonly keyed: boolean
  readonly key: string | undefined
  readonly timeoutMs: number
}

const tablesRead = perObject(({ select }: Statement) => tablesOf(select))

/** One attempt's branch at one source, and what it has done there. */
export class Participant {
  /** It has writes that take effect when it commits. */
  wrote = false
  /** It has written to a table without transactions. */
  wroteDirectly = false
  /** The images of its writes, where it may have to commit ahead of the decision. */
  readonly changes: Change[] = []
  /** Why it cannot be undone from `changes`, and so must not commit ahead of the decision. */
  undoObstacle: UndoObstacle | undefined
  /** The branch's name at the source, set just before it is asked to prepare. */
  preparedAs: string | undefined
  /** Why it cannot insert a marker row, if its source refused to create the table. */
  markerRefusal: EntenteError | undefined
  /** It began as one that prepares, and then used a table that cannot be prepared. */
  demoted = false
  ended = false
  /** The tables that it has used, by id. They are tracked only while it may still prepare. */
  readonly #tablesUsed = new Map<string, TableInfo>()
  #undoChecked: Promise<void> | undefined
  #installing: Promise<void> | undefined

  private constructor(
    private readonly context: CoordinatorContext,
    private readonly options: ParticipantOptions,
    readonly site: Site,
    readonly branch: Branch,
    readonly writable: boolean,
    public prepares: boolean,
  ) {}

  static async begin(
    context: CoordinatorContext,
    options: ParticipantOptions,
    site: Site,
    /** Whether the attempt has other branches already. */
    engaged: boolean,
  ): Promise<Participant> {
    const { handle, keyed, timeoutMs } = options
    const traits = site.recentTraits() ?? (await site.learn())
    const { writable } = traits
    const { transactions, serializable } = traits.capabilities
    const prepares = traits.prepares && writable && !site.prepareRefusals.hasRefused(handle.age)
    const { bookkeeping, readOnly, ordering } = site.settings
    // Nothing writes to a standby, so there is nothing to order there.
    const ticket = ordering === 'ticket' && (writable || readOnly)
    if (ticket && !(serializable && bookkeeping && !readOnly)) throw noTicket(site, serializable)
    // This must precede the branch: at some sources, an open transaction blocks the creation of a table.
    const marks = bookkeeping && writable && (keyed || !prepares)
    const refusal = marks || ticket ? await site.install() : undefined
    if (ticket && refusal) throw refusal
    const branch = await context.beginBranch(site.name, {
      owner: handle.id,
      name: prepares ? branchName(handle.id, site.tag) : undefined,
      serializable: ticket,
      engaged,
      idleMs: timeoutMs + idleMarginMs,
      lockWaitMs: context.lockWaitMs(site.name),
      signal: handle.signal,
    })
    const participant = new Participant(context, options, site, branch, writable, prepares)
    // A store without transactions has the table only for its position row, and can do without.
    if (transactions) participant.markerRefusal = refusal
    if (ticket) await participant.#takeTicket()
    return participant
  }

  /** The branch, for reading. Even a read can keep a branch from preparing, as that of a foreign table does. */
  readonly reader: Reader = {
    read: (statement, params, signal) => this.branch.read(this.#noteRead(statement), params, signal),
    stream: (statement, params, signal) => this.branch.stream(this.#noteRead(statement), params, signal),
  }

  /** Before a table is read or written. */
  use(table: TableInfo): void {
    if (!this.prepares || this.#tablesUsed.has(table.id)) return
    const { prepareRefusals } = this.site
    this.#tablesUsed.set(table.id, table)
    if (table.unpreparableBecause !== undefined) prepareRefusals.addTables([table])
    if (!prepareRefusals.covers(this.#tablesUsed)) return
    this.prepares = false
    this.demoted = true
  }

  /** Creates the marker table, which a demoted participant needs. `undefined` if there is nothing to wait for. */
  install(): Promise<void> | undefined {
    if (!this.demoted || !this.site.settings.bookkeeping) return undefined
    this.#installing ??= this.site.install().then((refusal) => {
      this.markerRefusal = refusal
    })
    return this.#installing
  }

  /** Makes the transaction's next attempt begin here as one that does not prepare. Returns the error that reruns it. */
  rerunUnprepared(cause: unknown): EntenteError {
    const { name, prepareRefusals } = this.site
    prepareRefusals.addTransaction(this.options.handle.age)
    const discreet = `source ${name} cannot prepare this transaction, which must run again under another protocol`
    return new EntenteError('CONFLICT', `${discreet} (${messageOf(cause)})`, { cause, discreet })
  }

  /** Throws the error, or one that reruns the transaction if the source has only refused to prepare it. */
  readonly rethrow = (error: unknown): never => {
    const { source, prepareRefusals } = this.site
    if (!source.recovery.refusedToPrepare?.(error)) throw error
    prepareRefusals.addTables([...this.#tablesUsed.values()])
    throw this.rerunUnprepared(error)
  }

  get markerKey(): string {
    return markerKey(this.options.handle.id, this.site.tag)
  }

  /** The name under which `prepare` will leave it. */
  nameUnder(decider: Participant | undefined): string {
    const suffix = decider && this.site.source.recovery.namesLate ? deciderSuffix(decider.site.tag) : ''
    return branchName(this.options.handle.id, this.site.tag) + suffix
  }

  /** Asks the source, once, whether it could undo the changes, and sets `undoObstacle` if not. */
  checkUndo(): Promise<void> {
    const check = async (): Promise<void> => {
      this.undoObstacle ??= await this.branch.checkUndo?.(this.changes)
    }
    this.#undoChecked ??= this.#withTimeout(check(), this.options.timeoutMs)
    return this.#undoChecked
  }

  prepare(decider: Participant | undefined): Promise<void> {
    this.preparedAs = this.nameUnder(decider)
    const preparing = this.branch.prepare(decider && deciderSuffix(decider.site.tag))
    return this.#withTimeout(preparing, this.options.timeoutMs).catch(this.rethrow)
  }

  mark(note: string): Promise<void> {
    return this.#withTimeout(this.branch.mark(this.markerKey, note), this.options.timeoutMs)
  }

  /** Until it has prepared, a commit may wait for locks, as for a deferred constraint. */
  commit(): Promise<void> {
    this.ended = true
    return this.#withTimeout(this.branch.commit(), this.preparedAs ? answerMsMax : this.options.timeoutMs + answerMsMax)
  }

  rollback(): Promise<void> {
    this.ended = true
    return this.#withTimeout(this.branch.rollback(), answerMsMax)
  }

  abandon(): void {
    this.ended = true
    this.branch.abandon()
  }

  #noteRead(statement: Statement): Statement {
    if (this.prepares) for (const { info } of tablesRead(statement)) this.use(info)
    return statement
  }

  /** The ticket comes first and is held to the end, so all sources with tickets order transactions alike. */
  async #takeTicket(): Promise<void> {
    try {
      await this.branch.takeTicket()
    } catch (error) {
      await this.rollback().catch(() => this.abandon())
      throw error
    }
  }

  #withTimeout(call: Promise<void>, ms: number): Promise<void> {
    return within(this.context.clock, ms, call, () => {
      this.abandon()
      return new EntenteError('OUTCOME_UNKNOWN', `source ${this.site.name} gave no answer in ${ms} ms`)
    })
  }
}

function noTicket({ name }: Site, serializable: boolean): EntenteError {
  const need = serializable ? 'a table of its own at the source' : 'serializable transactions, which this source lacks'
  return new EntenteError('BAD_CONFIG', `sources.${name}.ordering: a ticket needs ${need}`)
}

/** Replaces `OUTCOME_UNKNOWN` by `code`, for a transaction that is certain to roll back whatever the call did. */
export function asRefusal(error: unknown, code: 'SOURCE_UNAVAILABLE' | 'LOG_UNAVAILABLE'): unknown {
  if (!hasCode(error, 'OUTCOME_UNKNOWN')) return error
  return new EntenteError(code, error.message, { cause: error, discreet: error.discreet })
}

/** For `catch`, after a write of the log on which nothing depends yet. */
export const refuseForLog = (error: unknown): Promise<never> => Promise.reject(asRefusal(error, 'LOG_UNAVAILABLE'))
