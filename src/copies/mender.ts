/**
 * Brings one copy into line: it works off the backlog, rebuilds, and under `localWrites` compares now and then.
 *
 * Rows are read under the scheduler's locks, which a writer holds from before it books a key until it has committed.
 * While the copy is behind nobody else writes it, so the locks are given up before it is written, and a slow copy slows
 * no writer. But under load there would then always be a new debt. So where writers are to take the copy back, the
 * last batch holds the whole entity until it has committed.
 */
import { partsOf } from '../catalog/model.ts'
import type { LocalCoordinator } from '../commit/contract.ts'
import type { Claim } from '../concurrency/contract.ts'
import type { Queries } from '../executor/contract.ts'
import type { Sources } from '../source/sources.ts'
import { mend, type Originals, readOriginals } from '../transaction/mend.ts'
import type { PartTables } from '../transaction/part-tables.ts'
import { formsOf } from '../transaction/placing.ts'
import { covering, describe, rowOf, type Tuple } from '../transaction/rows.ts'
import type { TransactionRunner } from '../transaction/transactions.ts'
import type { Workspace } from '../transaction/workspace.ts'
import { ignore, together } from '../values/async.ts'
import { chunksOf } from '../values/collections.ts'
import { EntenteError, hasCode, messageOf, must } from '../values/errors.ts'
import { always } from '../values/filter.ts'
import type { Logger } from '../values/logger.ts'
import type { Backlog, Debt, Rebuild } from './backlog.ts'
import { batchRows, entityHoldMsMax } from './bounds.ts'
import { Choice } from './choice.ts'
import { differences } from './compare.ts'
import type { Copy } from './groups.ts'
import { checkIdentities } from './identities.ts'
import type { Roster } from './roster.ts'
import type { AttemptView } from './view.ts'

export interface Tools {
  readonly roster: Roster
  readonly sources: Sources
  readonly queries: Queries
  readonly tables: PartTables
  readonly transactions: Pick<TransactionRunner, 'runBare'>
  readonly coordinator: Pick<LocalCoordinator, 'recovered' | 'checkIdentity'>
  readonly logger: Logger
  /** Aborts when the federation closes. */
  readonly signal: AbortSignal
}

/** What speaks against a row, and not against the copy as a whole. */
const refusals = [
  'CONSTRAINT_VIOLATION',
  'BAD_INPUT',
  'BAD_SOURCE_VALUE',
  'NO_FRAGMENT',
  'READ_ONLY',
  'SOURCE_ERROR',
] as const

const viewOf = ({ copies }: Workspace): AttemptView => copies as AttemptView

export class Mender {
  readonly #copy: Copy

  constructor(
    private readonly tools: Tools,
    private readonly backlog: Backlog,
  ) {
    this.#copy = backlog.copy
  }

  /** Copies some of the backlog, in batches that run side by side. */
  async catchUp(debts: readonly Debt[]): Promise<void> {
    const { backlog } = this
    await this.#checkOriginals()
    const sizeBefore = backlog.size
    if (debts.some(({ refusal }) => refusal)) await this.#lookAgain()
    const repay = (some: readonly Debt[]): Promise<void> => this.#repay(some)
    await together([...chunksOf(debts, batchRows)].map((batch) => this.#sparing(batch, ({ key }) => key, repay)))
    if (this.#copy.group.form.write === 'primary' || backlog.size === 0) return
    // Writers wait for the last batch, and for any while they outpace the copy.
    if ((backlog.size <= batchRows || backlog.size >= sizeBefore) && this.#canFinish()) await this.#finish()
  }

  async rebuild(rebuild: Rebuild): Promise<void> {
    rebuild.started = true
    // From here on every key is booked. The writers whose keys were not must have ended.
    await this.#holdingEntity(async () => {})
    await this.#lookAgain()
    await this.compare(() => this.backlog.rebuild === rebuild)
    if (this.backlog.staleBecause !== undefined || this.backlog.isEmpty) return
    if (this.backlog.rebuild !== rebuild) {
      throw new EntenteError(
        'LIMIT_EXCEEDED',
        'more than limits.backlogRows were written or refused during the rebuild',
      )
    }
    this.backlog.finish(rebuild)
  }

  async compare(isWanted = (): boolean => true): Promise<void> {
    const { roster, sources, queries, coordinator, signal } = this.tools
    await this.#checkOriginals()
    const choice = new Choice(roster, (group) => roster.forTransaction(group).slice(0, 1))
    const original = must(choice.of(this.#copy.group)[0])
    for (const source of [...original.sources, ...this.#copy.sources]) await coordinator.recovered(source)
    if (!roster.isUp(original) || !roster.isUp(this.#copy)) throw interrupted(original)
    const context = { reader: (source: string) => sources.get(source), readable: choice.readable, signal }
    for await (const keys of differences(queries, context, original, this.#copy)) {
      if (!isWanted()) return
      await this.#sparing(
        keys,
        (key) => key,
        (some) => this.#copyRows(some),
      )
    }
    if (choice.lapsed()) throw interrupted(original)
  }

  /** A copy that was restored a moment ago must not be copied from. One that does not answer fails when it is read. */
  async #checkOriginals(): Promise<void> {
    const { roster, coordinator } = this.tools
    const originals = this.#copy.group.copies.filter((copy) => roster.isCurrent(copy) && roster.isUp(copy))
    await checkIdentities(coordinator, originals)
  }

  /** An operator may have altered the copy's tables to make them fit. */
  async #lookAgain(): Promise<void> {
    for (const part of partsOf(this.#copy.form)) await this.tools.tables.refresh(part)
  }

  /** Halves a batch that is refused, until the rows at fault stand alone. Those are parked. */
  async #sparing<T>(
    items: readonly T[],
    keyOf: (item: T) => Tuple,
    copy: (items: readonly T[]) => Promise<void>,
  ): Promise<void> {
    try {
      await copy(items)
    } catch (error) {
      if (!hasCode(error, ...refusals)) throw error
      if (items.length === 1) return this.#park(keyOf(must(items[0])), messageOf(error))
      const half = items.length >> 1
      for (const some of [items.slice(0, half), items.slice(half)]) await this.#sparing(some, keyOf, copy)
    }
  }

  #park(key: Tuple, reason: string): void {
    if (!this.backlog.park(key, reason)) return
    const { group, form } = this.#copy
    const row = describe(rowOf(group.entity.key, key), group.entity.key)
    const about = { entity: group.entity.name, copy: form.name, row, error: reason }
    this.tools.logger.warn(about, 'a copy has refused a row, which is parked. See: entente copies status')
  }

  async #repay(debts: readonly Debt[]): Promise<void> {
    let settle = ignore
    const keys = debts.map(({ key }) => key)
    await this.#copyRows(keys, () => {
      settle = this.#settlement(debts)
    })
    settle()
  }

  #canFinish(): boolean {
    const nowMs = Date.now()
    return [...this.backlog.debts].every(({ refusal, doubtUntilMs }) => !refusal && doubtUntilMs <= nowMs)
  }

  /** A refusal here is left to the next batch, which finds the row at fault. */
  async #finish(): Promise<void> {
    const finishing = this.#holdingEntity(async (space) => {
      const debts = this.backlog.due(batchRows)
      const keys = debts.map(({ key }) => key)
      const settle = this.#settlement(debts)
      await this.#write(space, keys, await this.#read(space, keys))
      return settle
    })
    await this.#doubting(finishing, () => [...this.backlog.debts].map(({ key }) => key)).then(
      (settle) => settle(),
      (error: unknown) => (hasCode(error, ...refusals) ? undefined : Promise.reject(error)),
    )
  }

  /** To be made while the keys are locked, and called when the copy has their rows. */
  #settlement(debts: readonly Debt[]): () => void {
    const seen = debts.map((debt) => [debt, debt.version] as const)
    const readAtMs = Date.now()
    return () => {
      for (const [debt, version] of seen) this.backlog.settle(debt, version, readAtMs)
    }
  }

  async #copyRows(keys: readonly Tuple[], whenLocked?: () => void): Promise<void> {
    const { transactions, roster, signal } = this.tools
    const { group, form, sources } = this.#copy
    const claims: Claim[] = [{ entity: group.entity, where: covering(group.entity.key, keys), mode: 'share' }]
    // Others write a copy that is current, and mend the copies within a copy.
    const isShared = roster.isCurrent(this.#copy) || formsOf(form).some(({ kind }) => kind === 'replicas')
    const copying = async (): Promise<void> => {
      const originals = await transactions.runBare(
        async (space) => {
          whenLocked?.()
          const read = await this.#read(space, keys)
          if (isShared) await this.#write(space, keys, read)
          return read
        },
        { claims, signal, writes: sources },
      )
      if (!isShared)
        await transactions.runBare((space) => this.#write(space, keys, originals), { signal, writes: sources })
    }
    await this.#doubting(copying(), () => keys)
  }

  #doubting<T>(copying: Promise<T>, keys: () => readonly Tuple[]): Promise<T> {
    return copying.catch((error: unknown) => {
      if (hasCode(error, 'OUTCOME_UNKNOWN')) this.backlog.owe(keys(), true)
      throw error
    })
  }

  #holdingEntity<T>(body: (space: Workspace) => Promise<T>): Promise<T> {
    const { transactions, signal } = this.tools
    const claims: Claim[] = [{ entity: this.#copy.group.entity, where: always, mode: 'share' }]
    return transactions.runBare(body, { claims, signal, timeoutMs: entityHoldMsMax, writes: this.#copy.sources })
  }

  #read(space: Workspace, keys: readonly Tuple[]): Promise<Originals> {
    const { group } = this.#copy
    const rows = keys.map((key) => rowOf(group.entity.key, key))
    return readOriginals(space, group.entity, viewOf(space).originalsOf(group), rows)
  }

  #write(space: Workspace, keys: readonly Tuple[], originals: Originals): Promise<void> {
    const { group, form } = this.#copy
    if (this.backlog.staleBecause !== undefined) throw new EntenteError('SOURCE_UNAVAILABLE', `${form.name} is stale`)
    viewOf(space).mending = this.#copy
    const rows = keys.map((key) => rowOf(group.entity.key, key))
    return mend(space, group.entity, form, rows, originals)
  }
}

const interrupted = ({ form }: Copy): EntenteError =>
  new EntenteError('SOURCE_UNAVAILABLE', `the comparison with ${form.name} was interrupted, and will start again`)
