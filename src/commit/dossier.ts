import type { TableKey } from '../source/sources.ts'
import type { Change } from '../source/write.ts'
import type { Receipt, State } from './contract.ts'
import type { Conflict, Entry, Outcome, Undone } from './log/entries.ts'
import type { DecisionLog, LogChange, LoggedAttempt } from './log/log.ts'

/** One source's writes to tables without transactions. */
export interface DirectWrites {
  readonly changes: Change[]
  /** Forecasts, which come after `changes` and may or may not have happened. */
  unsure: readonly Change[]
  undoing: boolean
}

export interface MarkerRow {
  readonly source: string
  readonly key: string
}

/** What is known of one attempt, and what is left to do for it. A live commit and recovery work from the same one. */
export class Dossier {
  /** Null while nothing of it has been sent to the log. */
  since: string | null = null
  outcome: Outcome | undefined
  decider: string | null = null
  receipt: Receipt | null = null
  tables: readonly TableKey[] = []
  /** The source of each branch that may still be prepared, by the branch's name. */
  readonly branches = new Map<string, string>()
  /** By source: what it may have committed ahead of the decision, and has not undone. */
  readonly compensated = new Map<string, readonly Change[]>()
  readonly direct = new Map<string, DirectWrites>()
  /** To be removed once the attempt has left the log. */
  readonly markers: MarkerRow[] = []
  /** Whether an undo has found something to take back. */
  undone = false
  #undos: Undone[] = []
  #unsaved: LogChange[] = []
  #positions = 0

  constructor(
    readonly id: string,
    /** The request's idempotency key. */
    public key: string | null = null,
  ) {}

  static from({ attempt, since, entries }: LoggedAttempt): Dossier {
    const dossier = new Dossier(attempt)
    dossier.since = since
    for (const { position, entry } of entries) {
      dossier.apply(entry)
      dossier.#positions = position + 1
    }
    return dossier
  }

  /** For an attempt whose coordinator is gone. */
  presumeAbort(): this {
    if (this.decider === null) this.outcome ??= 'rollback'
    return this
  }

  get conflicts(): Conflict[] {
    return this.#undos.flatMap(({ conflicts }) => conflicts)
  }

  /** The sources that may show writes which an abort must take back. */
  get exposed(): string[] {
    return this.outcome === 'commit' ? [] : [...new Set([...this.compensated.keys(), ...this.direct.keys()])]
  }

  /** The sources that have yet to carry out the decision. */
  get awaited(): string[] {
    return [...new Set([...this.branches.values(), ...this.exposed])]
  }

  get state(): State | 'finished' {
    if (!this.outcome) return 'in-doubt'
    if (this.branches.size > 0 || this.exposed.length > 0)
      return this.outcome === 'commit' ? 'committing' : 'rolling-back'
    return this.#undos.some(({ conflicts }) => conflicts.length > 0) ? 'parked' : 'finished'
  }

  /** The tables where a reader could now see something other than the outcome. */
  get unsettled(): TableKey[] {
    const sources = this.outcome === 'rollback' ? this.exposed : this.awaited
    return this.tables.filter(({ source }) => sources.includes(source))
  }

  /** Makes the entries durable, after all that were noted before, and only then acts on them. */
  async save(log: DecisionLog, ...entries: Entry[]): Promise<void> {
    const noted = this.#unsaved.slice()
    if (noted.length + entries.length === 0) return
    this.since ??= new Date().toISOString()
    await log.write([...noted, ...entries.map((entry) => this.#numbered(entry))])
    this.#unsaved = this.#unsaved.filter((change) => !noted.includes(change))
    for (const entry of entries) this.apply(entry)
  }

  /** Acts on an entry now, and leaves it for the next `save`. */
  note(entry: Entry): void {
    this.#unsaved.push(this.#numbered(entry))
    this.apply(entry)
  }

  /** An entry that came after the attempt's end would be read as an attempt that never finished. */
  dropNotes(): void {
    this.#unsaved = []
  }

  apply(entry: Entry): void {
    switch (entry.kind) {
      case 'plan':
        this.tables = entry.tables
        this.decider = entry.decider
        this.receipt = entry.receipt
        this.key ??= entry.receipt?.key ?? null
        for (const { source, name } of entry.branches) this.branches.set(name, source)
        for (const { source, changes } of entry.compensated) this.compensated.set(source, changes)
        return
      case 'decision':
        this.outcome = entry.outcome
        return
      case 'intent':
        this.key = entry.key
        this.tables = withTables(this.tables, entry.tables)
        this.#directAt(entry.source).unsure = entry.changes
        return
      case 'effect': {
        const writes = this.#directAt(entry.source)
        for (const change of entry.changes) writes.changes.push(change)
        writes.unsure = entry.unsure
        return
      }
      case 'undoing':
        this.outcome = 'rollback'
        this.#directAt(entry.source).undoing = true
        return
      case 'undone':
        this.outcome = 'rollback'
        this.#undos = this.#undos.filter(({ source, writes }) => source !== entry.source || writes !== entry.writes)
        this.#undos.push(entry)
        if (entry.writes === 'direct') this.direct.delete(entry.source)
        return
      case 'resolved':
        this.outcome = 'rollback'
        this.#undos = []
        this.compensated.clear()
        this.direct.clear()
    }
  }

  #numbered(entry: Entry): LogChange {
    return { kind: 'add', attempt: this.id, position: this.#positions++, entry }
  }

  #directAt(source: string): DirectWrites {
    const writes = this.direct.get(source) ?? { changes: [], unsure: [], undoing: false }
    this.direct.set(source, writes)
    return writes
  }
}

export function withTables(tables: readonly TableKey[], more: readonly TableKey[]): readonly TableKey[] {
  const fresh = more.filter((key) => !tables.some(({ source, table }) => source === key.source && table === key.table))
  return fresh.length === 0 ? tables : [...tables, ...fresh]
}
