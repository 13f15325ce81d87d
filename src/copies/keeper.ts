/** The coordinator's care of the copies: it holds their backlogs, and has them worked off. */
import { setMaxListeners } from 'node:events'
import { isDeepStrictEqual } from 'node:util'
import { type Catalog, type Part, partsOf } from '../catalog/model.ts'
import type { CopyObserver, LocalCoordinator, SourceTable } from '../commit/contract.ts'
import { atMost } from '../commit/waiting.ts'
import { systemClock } from '../concurrency/clock.ts'
import type { Contender, Windows } from '../concurrency/contract.ts'
import { keyRead, type TableKey } from '../source/sources.ts'
import type { CopyView } from '../transaction/copy-view.ts'
import type { Tuple } from '../transaction/rows.ts'
import { closedError } from '../transaction/transactions.ts'
import { EntenteError, must, quote } from '../values/errors.ts'
import { Backlog, subjectOf } from './backlog.ts'
import { closingMsMax } from './bounds.ts'
import type { CopyControl, CopyStatus } from './contract.ts'
import { type Copy, type Group, isFirst, isLeader } from './groups.ts'
import { checkIdentities } from './identities.ts'
import type { Tools } from './mender.ts'
import { type FoundNote, Notebook, type Shelf } from './notebook.ts'
import type { Roster } from './roster.ts'
import { statusOf } from './status.ts'
import { Tender } from './tender.ts'
import { AttemptView, type Books } from './view.ts'

export interface KeeperOptions extends Omit<Tools, 'signal' | 'transactions'> {
  readonly catalog: Catalog
  readonly coordinator: Tools['coordinator'] & Pick<LocalCoordinator, 'observeCopies'>
  readonly log: Shelf
  readonly windows: Pick<Windows, 'assertClear'>
}

export class Keeper implements Books, CopyControl {
  readonly roster: Roster
  /** For each attempt. Absent where no entity has copies. */
  readonly view: ((contender: Contender) => CopyView) | undefined
  readonly #options: KeeperOptions
  readonly #notebook: Notebook
  readonly #backlogs: readonly Backlog[]
  readonly #stop = new AbortController()
  #tenders: readonly Tender[] = []

  constructor(options: KeeperOptions) {
    const { roster, catalog, log } = options
    this.roster = roster
    this.view = roster.groups.copies.length > 0 ? (contender) => new AttemptView(this, contender) : undefined
    this.#options = options
    this.#notebook = new Notebook(log)
    this.#backlogs = roster.groups.copies.map(
      (copy) => new Backlog(copy, this.#notebook, catalog.limits.backlogRows, () => this.#changed(copy)),
    )
    setMaxListeners(0, this.#stop.signal)
  }

  /** Learns from the log which copies are behind. No request may run before this has resolved. */
  async start(transactions: Tools['transactions']): Promise<void> {
    const { roster } = this
    const observer: CopyObserver = {
      sources: new Set(roster.groups.copies.flatMap(({ sources }) => sources)),
      restored: (source) => this.#restored(source),
      resolved: (tables, choice) => this.#resolved(tables, choice),
      unconfirmed: (tables) => this.#unconfirmed(tables),
    }
    if (!this.view) return this.#options.coordinator.observeCopies(observer)
    const { epoch } = this.#options.log.identity
    const notes = await this.#notebook.read()
    roster.adopt({ epoch, version: 0, terms: roster.groups.copies.map(() => `${epoch}.0`) })
    for (const found of notes) this.#restore(found)
    await this.#options.coordinator.observeCopies(observer)
    roster.isBlocked = (part) => !this.#stop.signal.aborted && this.#isBlocked(part)
    roster.health.watchers.add(this.#wake)
    // An outage may have been a restore.
    roster.health.beforeReturn = (source) => this.#options.coordinator.checkIdentity(source)
    const tools = { ...this.#options, transactions, signal: this.#stop.signal }
    this.#tenders = this.#backlogs.map((backlog) => new Tender(tools, backlog))
  }

  /**
   * Gives the copies a moment to catch up, since nobody may open the federation again soon. `drain` waits for the
   * transactions that still run, and admits no more.
   */
  async close(drain: () => Promise<void>): Promise<void> {
    const lagging = this.#tenders.filter(({ backlog }) => backlog.size > 0)
    if (lagging.length > 0) await atMost(systemClock, closingMsMax, Promise.all(lagging.map((one) => one.workOff())))
    this.#stop.abort(closedError())
    await drain()
    this.roster.health.watchers.delete(this.#wake)
    this.roster.health.beforeReturn = undefined
    for (const tender of this.#tenders) tender.stop()
    await this.#notebook.close()
  }

  assertWritable({ entity }: Group, { source }: Part): void {
    if (!this.#options.catalog.sources.get(source)?.readOnly) return
    throw new EntenteError('READ_ONLY', `${entity.name} has a copy in the source ${quote(source)}, which is readOnly`)
  }

  owe(copy: Copy, keys: readonly Tuple[], doubtful = false): Promise<void> {
    return this.#notebook.save(this.#backlog(copy).owe(keys, doubtful))
  }

  markStale(copy: Copy, because: string): Promise<void> {
    const about = { entity: copy.group.entity.name, copy: copy.form.name, cause: because }
    this.#options.logger.error(about, 'a copy is stale, and is not used. See: entente copies status')
    return this.#notebook.save(this.#backlog(copy).replaceAll(because))
  }

  async status(probe = false): Promise<CopyStatus[]> {
    if (probe) {
      await this.roster.probe(this.roster.groups.copies.map(({ group }) => group))
      await this.#checkIdentities(this.roster.groups.copies)
    }
    return this.#tenders.map((tender) => statusOf(tender, this.roster))
  }

  async rebuild(entity: string, name: string): Promise<void> {
    const copy = must(this.roster.groups.named(entity, name)[0])
    const { form, copies } = copy.group
    const refuse = (why: string): never => {
      throw new EntenteError('BAD_INPUT', `${name} cannot be rebuilt: ${why}`)
    }
    await this.#checkIdentities(copies)
    const leads = form.localWrites || (form.write === 'primary' && this.roster.isCurrent(copy))
    if (isFirst(copy) && leads) refuse('the other copies are made from it')
    if (!copies.some((other) => other !== copy && this.roster.isCurrent(other))) refuse('no other copy is up to date')
    const readOnly = this.#readOnlySourceOf(copy)
    if (readOnly !== undefined) refuse(`the source ${quote(readOnly)} is readOnly`)
    await this.#notebook.save(this.#backlog(copy).replaceAll(undefined))
  }

  async trust(entity: string, name: string): Promise<void> {
    const copy = must(this.roster.groups.named(entity, name)[0])
    const { form, copies } = copy.group
    const refuse = (why: string): never => {
      throw new EntenteError('BAD_INPUT', `the other copies cannot be made from ${name}: ${why}`)
    }
    await this.#checkIdentities(copies)
    if (form.localWrites && !isFirst(copy)) refuse('local applications write the first copy')
    if (this.#backlog(copy).staleBecause === undefined && copies.some(this.roster.isCurrent)) {
      refuse('it is not stale, and a copy is up to date. Rebuild those that are wrong')
    }
    for (const other of this.#othersOf(copy)) this.#backlog(other).replaceAll(undefined)
    this.#backlog(copy).clear()
    await this.#notebook.save()
  }

  async retry(entity?: string | null, name?: string | null): Promise<void> {
    const copies = this.roster.groups.named(entity, name)
    await Promise.all(copies.map(({ index }) => this.#tenders[index]?.retry()))
  }

  #backlog({ index }: Copy): Backlog {
    return must(this.#backlogs[index])
  }

  #readOnlySourceOf({ sources }: Copy): string | undefined {
    return sources.find((source) => this.#options.catalog.sources.get(source)?.readOnly)
  }

  /** The copies that can be rebuilt from this one. */
  #othersOf(copy: Copy): Copy[] {
    return copy.group.copies.filter((other) => other !== copy && this.#readOnlySourceOf(other) === undefined)
  }

  /** A restore that is noticed only after an operator's choice would make the copy stale again. */
  #checkIdentities(copies: readonly Copy[]): Promise<void> {
    return checkIdentities(this.#options.coordinator, copies.filter(this.roster.isUp))
  }

  /** Where copies nest, the innermost: the copy around it is right as long as it has another. */
  #copiesWith(isAffected: (part: Part) => boolean): Copy[] {
    const { groups } = this.roster
    const parts = groups.copies.flatMap(({ form }) => partsOf(form)).filter(isAffected)
    return [...new Set(parts.map((part) => must(groups.around(part).at(-1))))]
  }

  async #restored(source: string): Promise<void> {
    const copies = this.#copiesWith((part) => part.source === source)
    await Promise.all(copies.map((copy) => this.markStale(copy, `source ${source} was restored or replaced`)))
  }

  /** The undo has reached the other copies, so a row that was kept differs from theirs. */
  async #resolved(tables: readonly SourceTable[], choice: 'keep' | 'restore'): Promise<void> {
    const isAmong = (part: Part): boolean =>
      tables.some(({ source, table }) => source === part.source && table.table === part.table.table)
    for (const copy of this.#copiesWith(isAmong)) {
      const others = this.#othersOf(copy)
      if (this.roster.isCurrent(copy) && (isLeader(copy) || !others.some(this.roster.isCurrent))) {
        for (const other of others) this.#backlog(other).oweAll()
      } else if (choice === 'keep') await this.markStale(copy, 'rows that an undo left alone were kept in it')
    }
    await this.#notebook.save()
  }

  /** A leader, or the only current copy, stays as it is: the others already owe the transaction's keys. */
  async #unconfirmed(tables: readonly TableKey[]): Promise<void> {
    const isAmong = (part: Part): boolean => {
      const { source, table } = this.#keyOf(part)
      return tables.some((key) => key.source === source && (key.table === table || [key.table, table].includes(null)))
    }
    for (const copy of this.#copiesWith(isAmong)) {
      const hasOriginal = copy.group.copies.some((other) => other !== copy && this.roster.isCurrent(other))
      if (hasOriginal && !isLeader(copy)) this.#backlog(copy).oweAll()
    }
    await this.#notebook.save()
  }

  #changed(copy: Copy): void {
    this.roster.declare(this.#options.log.identity.epoch, copy, this.#backlog(copy).isEmpty)
    this.#tenders[copy.index]?.wake()
  }

  readonly #wake = (): void => {
    for (const tender of this.#tenders) tender.wake()
  }

  #restore(found: FoundNote): void {
    const { entity, key, tables } = found.missed
    const same = this.#backlogs.find(({ copy }) => isDeepStrictEqual(subjectOf(copy), { entity, key, tables }))
    if (same) same.restore(found)
    else this.#bequeath(found)
  }

  /** The federation file has changed. A copy that now has one of the note's tables is rebuilt. */
  #bequeath({ note, missed: { tables, staleBecause } }: FoundNote): void {
    const heirs = this.#backlogs.filter(({ copy }) =>
      subjectOf(copy).tables.some((own) => tables.some((table) => isDeepStrictEqual(own, table))),
    )
    for (const heir of heirs) if (!heir.rebuild || staleBecause !== undefined) heir.replaceAll(staleBecause)
    if (heirs.length > 0) this.#notebook.end(note)
  }

  /** A table that has not been described stands for all of its source's. */
  #keyOf({ source, table }: Part): TableKey {
    const info = this.#options.sources.known(source, table)
    return info ? keyRead(source, info) : { source, table: null }
  }

  #isBlocked(part: Part): boolean {
    try {
      this.#options.windows.assertClear([this.#keyOf(part)])
      return false
    } catch {
      return true
    }
  }
}
