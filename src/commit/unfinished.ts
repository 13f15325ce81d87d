import type { Window } from '../concurrency/contract.ts'
import { ignore, together } from '../values/async.ts'
import { EntenteError, hasCode } from '../values/errors.ts'
import type { Context } from './context.ts'
import type { Choice } from './contract.ts'
import type { Dossier } from './dossier.ts'
import type { Outcome } from './log/entries.ts'
import { markerKey } from './names.ts'
import { restoreParked } from './parked.ts'
import { undoCompensated, undoDirect } from './undo.ts'

/** An attempt that a failure interrupted, and the steps that finish it. Each is safe to repeat. */
export class Unfinished {
  /** Why the last try failed. */
  trouble = 'recovery is at work on it'
  /** Whether that will last until someone acts, unlike a source that is down. */
  stuck = false
  #window: Window | undefined
  #blocked = ''
  #turn: Promise<void> = Promise.resolve()
  #advancing: Promise<void> | undefined

  constructor(
    private readonly context: Context,
    readonly dossier: Dossier,
  ) {}

  /** Does all that can be done now. Never rejects. */
  advance(): Promise<void> {
    this.#advancing ??= this.#inTurn(() => this.#advance())
      .catch((error: unknown) => {
        this.trouble = error instanceof EntenteError ? error.discreet : 'an internal error'
        this.stuck = hasCode(error, 'BAD_CONFIG', 'READ_ONLY', 'SOURCE_ERROR')
        this.context.logger.debug({ transactionId: this.dossier.id, err: error }, 'a transaction stays unfinished')
      })
      .finally(() => {
        this.#advancing = undefined
      })
    return this.#advancing
  }

  /** Tells the log why the attempt waits, so that `txn list` can show it. Answers whether that is news. */
  logProgress(): boolean {
    const { dossier, context } = this
    // A later coordinator ends this one's sessions in any case.
    if (dossier.lostCommit) return false
    const isParked = dossier.state === 'parked'
    const isNews = dossier.noteProgress(isParked ? null : this.trouble, this.stuck && !isParked)
    dossier.save(context.log).catch(ignore)
    return isNews
  }

  /** Keeps everyone off the tables that do not show the outcome yet, and no others. */
  block(): void {
    const { id, unsettled, awaited, outcome, decider } = this.dossier
    const blocked = JSON.stringify([unsettled, outcome])
    if (blocked === this.#blocked) return
    this.#blocked = blocked
    const former = this.#window
    this.#window = unsettled.length > 0 ? this.context.windows.open() : undefined
    const decides = decider ? `source ${decider}` : 'the decision log'
    const needed = outcome ? `source ${awaited.join(' and ')}` : decides
    const message = `this data is unavailable until transaction ${id} is finished, which needs ${needed}`
    this.#window?.cover(unsettled).catch(ignore)
    this.#window?.stick(new EntenteError('SOURCE_UNAVAILABLE', message))
    former?.close()
  }

  resolve(choice: Choice, version: string | undefined): Promise<void> {
    return this.#inTurn(async () => {
      const { dossier, context } = this
      assertOffered(dossier.id, choicesOf(dossier, this.stuck), choice)
      if (choice === 'commit' || choice === 'rollback') return this.#impose(choice)
      if (dossier.lostCommit) return dossier.endLostCommit()
      if (choice === 'restore') await restoreParked(context, dossier, version)
      else if (this.stuck) await this.#giveUpBranches()
      if (dossier.outcome === 'commit') return dossier.save(context.log)
      await context.copies?.resolved(dossier.tablesNotUndone, choice)
      await dossier.save(context.log, { kind: 'resolved' })
    })
  }

  #inTurn(step: () => Promise<void>): Promise<void> {
    const result = this.#turn.then(step)
    this.#turn = result.catch(ignore)
    return result
  }

  async #advance(): Promise<void> {
    const { context, dossier } = this
    context.log.assertOwned()
    if (dossier.lostCommit) {
      await context.sites.get(dossier.lostCommit.source).endSession(dossier.id)
      return dossier.endLostCommit()
    }
    const outcome = dossier.outcome ?? (await this.#learn())
    const deliveries = [...dossier.branches].map(async ([name, source]) => {
      await context.sites.get(source).finish(dossier.id, name, outcome)
      dossier.finishBranch(name)
    })
    const undos = dossier.exposed.map(async (source) => {
      await undoCompensated(context, dossier, context.sites.get(source))
      await undoDirect(context, dossier, context.sites.get(source))
    })
    await together([...deliveries, ...undos])
  }

  async #learn(): Promise<Outcome> {
    const { dossier, context } = this
    if (dossier.decider === null) {
      // A decision to commit may have reached the disk. Only a later entry can overrule it.
      await dossier.save(context.log, { kind: 'decision', outcome: 'rollback' })
      return 'rollback'
    }
    const site = context.sites.get(dossier.decider)
    const key = markerKey(dossier.id, site.tag)
    dossier.outcome = (await site.committed(key)) ? 'commit' : 'rollback'
    dossier.markers.push({ source: site.name, key })
    return dossier.outcome
  }

  /** An operator's word counts only while the decider cannot be asked. */
  async #impose(outcome: Outcome): Promise<void> {
    const { dossier, context } = this
    const real = await this.#learn().catch(ignore)
    if (real && real !== outcome) {
      throw new EntenteError('BAD_INPUT', `transaction ${dossier.id} is no longer in doubt: the decision is to ${real}`)
    }
    if (!real && dossier.decider !== null) await this.#reportUnconfirmed([dossier.decider])
    dossier.notePlan()
    await dossier.save(context.log, { kind: 'decision', outcome })
  }

  /** Not while a source still lists one: without its decision, recovery would later roll it back. */
  async #giveUpBranches(): Promise<void> {
    const { dossier, context } = this
    for (const [name, source] of dossier.branches) {
      const list = async (): Promise<string[]> => context.sites.get(source).prepared()
      if (!(await list().catch((): string[] => [])).includes(name)) continue
      const advice = `let a user who may do so ${dossier.outcome} it there`
      throw new EntenteError('BAD_INPUT', `source ${source} still holds the prepared branch ${name}: ${advice}`)
    }
    if (dossier.outcome === 'commit') await this.#reportUnconfirmed([...dossier.branches.values()])
    for (const name of [...dossier.branches.keys()]) dossier.finishBranch(name)
    dossier.noteProgress(null, false)
  }

  /** Without a plan in the log, the transaction may have written any table of these sources. */
  async #reportUnconfirmed(sources: readonly string[]): Promise<void> {
    const tables = sources.flatMap((source) => {
      const known = this.dossier.tables.filter((key) => key.source === source)
      return known.length > 0 ? known : [{ source, table: null }]
    })
    await this.context.copies?.unconfirmed(tables)
  }
}

/** `stuck`: what it waits for will not come by itself. */
export function choicesOf({ state, exposed, lostCommit }: Dossier, stuck: boolean): Choice[] {
  if (lostCommit) return ['keep']
  if (state === 'in-doubt') return ['commit', 'rollback']
  if (state === 'parked') return ['keep', 'restore']
  return exposed.length > 0 || stuck ? ['keep'] : []
}

export function assertOffered(id: string, choices: readonly Choice[], choice: Choice): void {
  if (choices.includes(choice)) return
  const offer = choices.length > 0 ? `choose ${choices.join(' or ')}` : 'it is decided, and recovery will finish it'
  throw new EntenteError('BAD_INPUT', `transaction ${id} cannot be resolved by ${choice}: ${offer}`)
}
