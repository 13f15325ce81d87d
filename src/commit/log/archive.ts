import type { Receipt } from '../contract.ts'
import type { EntryRow } from './rows.ts'

export interface ReceiptRow extends Receipt {
  /** In milliseconds since 1970. */
  readonly expires: number
}

/** A log that no coordinator owns, as one end of a move. */
export interface LogArchive {
  /** For messages. It holds no password. */
  readonly name: string
  readonly id: string
  readonly movedTo: string | null
  /** The epochs on record, rising. */
  readonly reigns: readonly number[]
  /** From now on no coordinator opens it. */
  seal(movedTo: string): Promise<void>
  entries(): Promise<EntryRow[]>
  /** The next unexpired ones, by rising key. */
  receipts(afterKey: string, count: number): Promise<ReceiptRow[]>
  /** Removes its reigns, entries and receipts, and gives it another log's id. */
  clear(id: string): Promise<void>
  add(entries: readonly EntryRow[], receipts: readonly ReceiptRow[]): Promise<void>
  /** Records the reigns and breaks the seal, in one write. */
  open(reigns: readonly number[]): Promise<void>
  close(): Promise<void>
}
