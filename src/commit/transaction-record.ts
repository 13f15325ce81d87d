import { isDeepStrictEqual } from 'node:util'
import { invariant } from '../runtime/index.ts'
import { type Change, isSameKey, type TableKey, type TableName } from '../source/index.ts'
import type { Receipt, SourceTable, UnfinishedState } from './contract.ts'
import type { LogEntry, Outcome, ProgressEntry, UndoConflict, UndoneEntry } from './log/entries.ts'
import type { DecisionLog, LogChange, LoggedAttempt } from './log/log.ts'

/** One source's writes to tables without transactions. */
export interface DirectWrites {
  readonly changes: Change[]
  /** Intended changes that follow `changes`, and may or may not have happened. */
  unsure: readonly Change[]
  undoing: boolean
}

export interface MarkerRow {
  readonly source: string
  readonly key: string
}

/** How an outcome came to be known. */
export type DecisionCause =
  | 'aborted' // the transaction failed before the step that decides
  | 'decider' // the source that commits last accepted or refused its commit
  | 'log' // the log accepted or refused the decision
  | 'overruled' // the decider did not reply, but holds only replicas that can be repaired
  | 'marker' // recovery read the decider's marker row
  | 'presumed' // presumed abort: no decision to commit is on record
  | 'operator' // `entente txn resolve`
  | 'replayed' // read back from the log

/** What is known of one attempt, and what is left to do for it. A live commit and recovery share the same record. */
export class TransactionRecord {
  /** When it was first sent to the log; null if it never was. */
  since: string | null = null
  decider: string | null = null
  receipt: Receipt | null = null
  tables: readonly TableKey[] = []
  /** The source of each branch that may still be prepared, by the branch's name. */
  readonly branches = new Map<string, string>()
  /** The names of the branches that are known to be finished. */
  readonly finished = new Set<string>()
  /** A one-phase commit without a marker, whose answer was lost. Nobody can learn its outcome, only that it is over. */
  lostCommit: { readonly source: string; over: boolean } | undefined
  /** The latest progress entry. */
  progress: ProgressEntry | undefined
  /** By source: what it may have committed ahead of the decision, and has not undone. */
  readonly compensated = new Map<string, readonly Change[]>()
  readonly direct = new Map<string, DirectWrites>()
  /** To be removed once the attempt has left the log. */
  readonly markers: MarkerRow[] = []
  /** Whether an undo has found something to take back. */
  undone = false
  #outcome: Outcome | undefined
  #cause: DecisionCause | undefined
  #undos: UndoneEntry[] = []
  #unsaved: LogChange[] = []
  #positions = 0
  #progressPosition: number | undefined
  #outcomeNoted: Outcome | undefined

  constructor(
    readonly id: string,
    /** The request's idempotency key. */
    public key: string | null = null,
  ) {}

  /**
   * Replays an attempt's entries. They may hold both outcomes, as a decision whose write went unconfirmed can reach
   * the disk and then be superseded. Nobody acted on such a decision, so only the last one counts.
   */
  static from({ attempt, since, entries }: LoggedAttempt): TransactionRecord {
    const record = new TransactionRecord(attempt)
    record.since = since
    let outcome: Outcome | undefined
    for (const { position, entry } of entries) {
      record.apply(entry)
      outcome = outcomeIn(entry) ?? outcome
      record.#positions = position + 1
      if (entry.kind === 'progress') record.#progressPosition = position
    }
    if (outcome) record.decide(outcome, 'replayed')
    return record
  }

  /** Undefined until the decision is known. */
  get outcome(): Outcome | undefined {
    return this.#outcome
  }

  /** The only way to set the outcome. Sources act on it from this moment, so it may be repeated but never reversed. */
  decide(outcome: Outcome, cause: DecisionCause): void {
    if (this.#outcome) {
      const history = `${this.#outcome} (${this.#cause}), then ${outcome} (${cause})`
      invariant(this.#outcome === outcome, `a decision is never reversed, but ${this.id} had ${history}`)
      return
    }
    this.#outcome = outcome
    this.#cause = cause
  }

  /** For an attempt whose coordinator is gone: with no logged decision and no decider to ask, it has aborted. */
  presumeAbort(): this {
    if (this.decider === null && !this.#outcome) this.decide('rollback', 'presumed')
    return this
  }

  finishBranch(name: string): void {
    this.branches.delete(name)
    this.finished.add(name)
  }

  endLostCommit(): void {
    if (this.lostCommit) this.lostCommit.over = true
  }

  /** The tables with rows that an undo has left alone, or has yet to reach. */
  get tablesNotUndone(): SourceTable[] {
    return [...this.exposed, ...new Set(this.conflicts.map(({ source }) => source))].flatMap((source) =>
      this.tablesToUndo(source).map((table) => ({ source, table })),
    )
  }

  /** The same at one source, each once. */
  tablesToUndo(source: string): TableName[] {
    const { changes = [], unsure = [] } = this.direct.get(source) ?? {}
    const parked = this.conflicts.filter((conflict) => conflict.source === source)
    const rows = [...(this.compensated.get(source) ?? []), ...changes, ...unsure, ...parked]
    return [...new Map(rows.map(({ table }) => [tableKey(table), table])).values()]
  }

  get conflicts(): UndoConflict[] {
    return this.#undos.flatMap(({ conflicts }) => conflicts)
  }

  /** The sources that may show writes which an abort must take back. */
  get exposed(): string[] {
    return this.outcome === 'commit' ? [] : [...new Set([...this.compensated.keys(), ...this.direct.keys()])]
  }

  /** The sources that have yet to carry out the decision. */
  get awaited(): string[] {
    if (this.lostCommit) return this.lostCommit.over ? [] : [this.lostCommit.source]
    return [...new Set([...this.branches.values(), ...this.exposed])]
  }

  get state(): UnfinishedState | 'finished' {
    if (!this.outcome) return this.lostCommit?.over ? 'finished' : 'in-doubt'
    if (this.branches.size > 0 || this.exposed.length > 0)
      return this.outcome === 'commit' ? 'committing' : 'rolling-back'
    return this.#undos.some(({ conflicts }) => conflicts.length > 0) ? 'parked' : 'finished'
  }

  /** The tables where a reader could now see something other than the outcome. */
  get unsettled(): TableKey[] {
    const sources = this.outcome === 'rollback' ? this.exposed : this.awaited
    return this.tables.filter(({ source }) => sources.includes(source))
  }

  /** Writes the entries to the log, after all that were noted before, and applies them once they are durable. */
  async save(log: DecisionLog, ...entries: LogEntry[]): Promise<void> {
    const noted = this.#unsaved.slice()
    if (noted.length + entries.length === 0) return
    this.since ??= new Date().toISOString()
    await log.write([...noted, ...entries.map((entry) => this.#numbered(entry))])
    this.#unsaved = this.#unsaved.filter((change) => !noted.includes(change))
    for (const entry of entries) this.apply(entry)
  }

  /** Applies an entry now, and leaves writing it to the next `save`. */
  note(entry: LogEntry): void {
    this.#unsaved.push(this.#numbered(entry))
    this.apply(entry)
  }

  /** Notes the current plan. One that recovery reconstructed from the sources is not in the log yet. */
  notePlan(): void {
    const { tables, decider, receipt } = this
    const branches = [...this.branches].map(([name, source]) => ({ name, source }))
    this.note({ kind: 'plan', tables, branches, compensated: [], decider, receipt })
  }

  /** Notes how far recovery has come, in place of the last such entry. Returns false if that said the same. */
  noteProgress(trouble: string | null, stuck: boolean): boolean {
    const entry: ProgressEntry = { kind: 'progress', finished: [...this.finished], trouble, stuck }
    if (isDeepStrictEqual(entry, this.progress)) return false
    // The plan goes first, because replay takes an attempt without one for aborted.
    if (this.since === null) this.notePlan()
    if (this.outcome && this.outcome !== this.#outcomeNoted) this.note({ kind: 'decision', outcome: this.outcome })
    this.#progressPosition ??= this.#positions++
    const position = this.#progressPosition
    this.#unsaved = this.#unsaved.filter((change) => change.kind !== 'add' || change.position !== position)
    this.#unsaved.push({ kind: 'add', attempt: this.id, position, entry })
    this.apply(entry)
    return true
  }

  /** An entry that came after the attempt's end would be read as an attempt that never finished. */
  dropNotes(): void {
    this.#unsaved = []
  }

  /** Takes in all that the entry says except the outcome, which is left to `decide`. */
  apply(entry: LogEntry): void {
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
        this.#outcomeNoted = entry.outcome
        return
      case 'progress':
        this.progress = entry
        for (const name of entry.finished) this.finishBranch(name)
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
        this.#directAt(entry.source).undoing = true
        return
      case 'undone':
        this.#undos = this.#undos.filter(({ source, writes }) => source !== entry.source || writes !== entry.writes)
        this.#undos.push(entry)
        if (entry.writes === 'direct') this.direct.delete(entry.source)
        return
      case 'resolved':
        this.#undos = []
        this.compensated.clear()
        this.direct.clear()
    }
  }

  #numbered(entry: LogEntry): LogChange {
    return { kind: 'add', attempt: this.id, position: this.#positions++, entry }
  }

  #directAt(source: string): DirectWrites {
    const writes = this.direct.get(source) ?? { changes: [], unsure: [], undoing: false }
    this.direct.set(source, writes)
    return writes
  }
}

/** The outcome that an entry states or implies: only an aborted attempt is undone. */
function outcomeIn(entry: LogEntry): Outcome | undefined {
  if (entry.kind === 'decision') return entry.outcome
  return entry.kind === 'undoing' || entry.kind === 'undone' || entry.kind === 'resolved' ? 'rollback' : undefined
}

export const tableKey = ({ schema, table }: TableName): string => `${schema ?? ''}\0${table}`

export function withTables(tables: readonly TableKey[], more: readonly TableKey[]): readonly TableKey[] {
  const fresh = more.filter((key) => !tables.some((known) => isSameKey(known, key)))
  return fresh.length === 0 ? tables : [...tables, ...fresh]
}
