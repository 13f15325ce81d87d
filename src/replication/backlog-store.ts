/** Keeps backlog records in the decision log. Their additions and ends reach it in order, even after a failure. */

import { type BacklogEntry, copyPrefix, type DecisionLog, type LogChange, refuseForLog } from '../commit/index.ts'
import { type Clock, ignore } from '../runtime/index.ts'
import { backlogLingerMs } from './bounds.ts'

export type BacklogLog = Pick<DecisionLog, 'identity' | 'write' | 'unfinished'>

export interface BacklogRecord {
  readonly id: string
  /** It is durable once this many changes are. */
  readonly mark: number
}

export interface StoredBacklogRecord {
  readonly record: BacklogRecord
  readonly missed: BacklogEntry
  readonly ageMs: number
}

export class BacklogStore {
  readonly #unsaved: LogChange[] = []
  #saved = 0
  #saving: Promise<void> | undefined
  #cancelTimer: (() => void) | undefined

  constructor(
    private readonly log: BacklogLog,
    private readonly clock: Clock,
  ) {}

  /** What earlier owners of the log have left, oldest first. */
  async read(): Promise<StoredBacklogRecord[]> {
    const found = (await this.log.unfinished()).flatMap(({ attempt: id, since, entries }) =>
      entries.flatMap(({ entry }) =>
        entry.kind === 'missed'
          ? [{ record: { id, mark: 0 }, missed: entry, ageMs: Date.now() - Date.parse(since) }]
          : [],
      ),
    )
    return found.sort((a, b) => a.record.id.localeCompare(b.record.id, 'en', { numeric: true }))
  }

  add(entry: BacklogEntry): BacklogRecord {
    const mark = this.#saved + this.#unsaved.length + 1
    const id = `${copyPrefix}${this.log.identity.epoch}-${mark}`
    this.#queue({ kind: 'add', attempt: id, position: 0, entry })
    return { id, mark }
  }

  /** Nothing waits for this: a record that outlives a crash only has its rows copied once more. */
  end({ id }: BacklogRecord): void {
    this.#queue({ kind: 'end', attempt: id })
  }

  /** Resolves when the changes up to the mark are durable; by default, all so far. */
  async save(mark = this.#saved + this.#unsaved.length): Promise<void> {
    while (this.#saved < mark) {
      this.#saving ??= this.#write().finally(() => {
        this.#saving = undefined
      })
      await this.#saving
    }
  }

  async close(): Promise<void> {
    this.#cancelTimer?.()
    await this.save().catch(ignore)
  }

  #queue(change: LogChange): void {
    this.#unsaved.push(change)
    this.#cancelTimer ??= this.clock.background.after(backlogLingerMs, () => {
      this.#cancelTimer = undefined
      this.save().catch(ignore)
    })
  }

  async #write(): Promise<void> {
    const changes = this.#unsaved.slice()
    await this.log.write(changes).catch(refuseForLog)
    this.#unsaved.splice(0, changes.length)
    this.#saved += changes.length
  }
}
