import type { RawRow } from '../compiler/contract.ts'

const batchRowsMax = 2000
const batchBytesMax = 1024 * 1024

/** Gathers rows into batches that are small in number and in bytes. */
export class RowBatcher {
  #rows: RawRow[] = []
  #bytes = 0

  /** Answers a batch when one is full. */
  add(row: RawRow): RawRow[] | undefined {
    for (const cell of row) this.#bytes += typeof cell === 'string' || cell instanceof Uint8Array ? cell.length : 8
    return this.#rows.push(row) < batchRowsMax && this.#bytes < batchBytesMax ? undefined : this.rest()
  }

  rest(): RawRow[] {
    const rows = this.#rows
    this.#rows = []
    this.#bytes = 0
    return rows
  }
}
