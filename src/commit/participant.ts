import type { Contender } from '../concurrency/contract.ts'
import type { Branch } from '../source/source.ts'
import type { Change } from '../source/write.ts'
import { EntenteError, hasCode } from '../values/errors.ts'
import { answerMsMax, idleMarginMs } from './bounds.ts'
import type { Context } from './context.ts'
import { branchName, deciderSuffix, markerKey } from './names.ts'
import type { Site } from './sites.ts'
import { within } from './waiting.ts'

export interface Terms {
  readonly contender: Contender
  readonly keyed: boolean
  readonly key: string | undefined
  readonly timeoutMs: number
}

/** One attempt's branch at one source, and what it has done there. */
export class Participant {
  /** It has writes that take effect when it commits. */
  wrote = false
  /** It has written to a table without transactions. */
  wroteDirectly = false
  /** The images of its writes, where it may have to commit ahead of the decision. */
  readonly changes: Change[] = []
  /** A table whose writes are missing from `changes`. */
  uncaptured: string | undefined
  /** Its name at the source, from the moment when it may be prepared. */
  preparedAs: string | undefined
  ended = false

  private constructor(
    private readonly context: Context,
    private readonly terms: Terms,
    readonly site: Site,
    readonly branch: Branch,
    readonly prepares: boolean,
    /** Why it cannot carry a marker, if its source has refused the table. */
    readonly markerRefusal: EntenteError | undefined,
  ) {}

  static async begin(context: Context, terms: Terms, site: Site, engaged: boolean): Promise<Participant> {
    const { contender, keyed, timeoutMs } = terms
    const { transactions, prepares, serializable } = site.traits ?? (await site.learn())
    const { bookkeeping, readOnly, ordering } = site.settings
    const ticket = ordering === 'ticket'
    if (ticket && !(serializable && bookkeeping && !readOnly)) throw noTicket(site, serializable)
    // Not later: at some sources, a branch that is open keeps a table from being created.
    const marks = bookkeeping && !readOnly && transactions && (keyed || !prepares)
    const refusal = marks || ticket ? await site.install() : undefined
    if (ticket && refusal) throw refusal
    const branch = await context.beginBranch(site.name, {
      owner: contender.id,
      name: prepares && !readOnly ? branchName(contender.id, site.tag) : undefined,
      serializable: ticket,
      engaged,
      idleMs: timeoutMs + idleMarginMs,
      lockWaitMs: context.lockWaitMs(site.name),
      signal: contender.signal,
    })
    const participant = new Participant(context, terms, site, branch, prepares, refusal)
    if (ticket) await participant.#takeTicket()
    return participant
  }

  get markerKey(): string {
    return markerKey(this.terms.contender.id, this.site.tag)
  }

  /** The name under which `prepare` will leave it. */
  nameUnder(decider: Participant | undefined): string {
    const suffix = decider && this.site.source.recovery.namesLate ? deciderSuffix(decider.site.tag) : ''
    return branchName(this.terms.contender.id, this.site.tag) + suffix
  }

  prepare(decider: Participant | undefined): Promise<void> {
    this.preparedAs = this.nameUnder(decider)
    return this.#answer(this.branch.prepare(decider && deciderSuffix(decider.site.tag)), this.terms.timeoutMs)
  }

  mark(): Promise<void> {
    return this.#answer(this.branch.mark(this.markerKey), this.terms.timeoutMs)
  }

  /** Until it has prepared, a commit may wait for locks, as for a deferred constraint. */
  commit(): Promise<void> {
    this.ended = true
    return this.#answer(this.branch.commit(), this.preparedAs ? answerMsMax : this.terms.timeoutMs + answerMsMax)
  }

  rollback(): Promise<void> {
    this.ended = true
    return this.#answer(this.branch.rollback(), answerMsMax)
  }

  abandon(): void {
    this.ended = true
    this.branch.abandon()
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

  #answer(call: Promise<void>, ms: number): Promise<void> {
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

/** A lost answer, to a caller whose transaction is sure to be rolled back all the same. */
export function asRefusal(error: unknown, code: 'SOURCE_UNAVAILABLE' | 'LOG_UNAVAILABLE'): unknown {
  if (!hasCode(error, 'OUTCOME_UNKNOWN')) return error
  return new EntenteError(code, error.message, { cause: error, discreet: error.discreet })
}
