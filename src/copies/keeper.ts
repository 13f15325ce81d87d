/** The coordinator's care of the copies: it holds their backlogs, and has them worked off. */
import { setMaxListeners } from 'node:events'
import { isDeepStrictEqual } from 'node:util'
import type { Catalog, Part } from '../catalog/model.ts'
import { atMost } from '../commit/waiting.ts'
import { systemClock } from '../concurrency/clock.ts'
import type { Contender, Windows } from '../concurrency/contract.ts'
import { keyRead } from '../source/sources.ts'
import type { CopyView } from '../transaction/copy-view.ts'
import type { Tuple } from '../transaction/rows.ts'
import { closedError } from '../transaction/transactions.ts'
import { EntenteError, must, quote } from '../values/errors.ts'
import { Backlog, subjectOf } from './backlog.ts'
import { closingMsMax } from './bounds.ts'
import type { CopyControl, CopyStatus } from './contract.ts'
import { type Copy, type Group, isFirst } from './groups.ts'
import type { Tools } from './mender.ts'
import { type FoundNote, Notebook, type Shelf } from './notebook.ts'
import type { Roster } from './roster.ts'
import { statusOf } from './status.ts'
import { Tender } from './tender.ts'
import { AttemptView, type Books } from './view.ts'

export interface KeeperOptions extends Omit<Tools, 'signal' | 'transactions'> {
  readonly catalog: Catalog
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
    if (!this.view) return
    const { roster } = this
    const { epoch } = this.#options.log.identity
    const notes = await this.#notebook.read()
    roster.adopt({ epoch, version: 0, terms: roster.groups.copies.map(() => `${epoch}.0`) })
    for (const found of notes) this.#restore(found)
    roster.isBlocked = (part) => !this.#stop.signal.aborted && this.#isBlocked(part)
    roster.health.watchers.add(this.#wake)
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

  async status(probe = false): Promise<CopyStatus[]> {
    if (probe) await this.roster.probe(this.roster.groups.copies.map(({ group }) => group))
    return this.#tenders.map((tender) => statusOf(tender, this.roster))
  }

  async rebuild(entity: string, name: string): Promise<void> {
    const copy = must(this.roster.groups.named(entity, name)[0])
    const { form, copies } = copy.group
    const refuse = (why: string): never => {
      throw new EntenteError('BAD_INPUT', `${name} cannot be rebuilt: ${why}`)
    }
    if (isFirst(copy) && (form.write === 'primary' || form.localWrites)) refuse('the other copies are made from it')
    if (!copies.some((other) => other !== copy && this.roster.isCurrent(other))) refuse('no other copy is up to date')
    for (const source of copy.sources) {
      if (this.#options.catalog.sources.get(source)?.readOnly) refuse(`the source ${quote(source)} is readOnly`)
    }
    await this.#notebook.save(this.#backlog(copy).oweAll())
  }

  async retry(entity?: string | null, name?: string | null): Promise<void> {
    const copies = this.roster.groups.named(entity, name)
    await Promise.all(copies.map(({ index }) => this.#tenders[index]?.retry()))
  }

  #backlog({ index }: Copy): Backlog {
    return must(this.#backlogs[index])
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
  #bequeath({ note, missed: { tables } }: FoundNote): void {
    const heirs = this.#backlogs.filter(({ copy }) =>
      subjectOf(copy).tables.some((own) => tables.some((table) => isDeepStrictEqual(own, table))),
    )
    for (const heir of heirs) if (!heir.rebuild) heir.oweAll()
    if (heirs.length > 0) this.#notebook.end(note)
  }

  #isBlocked({ source, table }: Part): boolean {
    const { sources, windows } = this.#options
    const info = sources.known(source, table)
    try {
      windows.assertClear([info ? keyRead(source, info) : { source, table: null }])
      return false
    } catch {
      return true
    }
  }
}
