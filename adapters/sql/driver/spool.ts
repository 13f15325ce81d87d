/**
 * Batches on their way from a connection to a consumer. Normally the connection waits for the consumer. But the
 * consumer may itself be waiting for that connection, to look up the rows that it was just given. So when anybody
 * needs the connection, the rest of the result is taken at once, and kept in a temporary file.
 */
import { randomUUID } from 'node:crypto'
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { deserialize, serialize } from 'node:v8'
import { EntenteError, invariant, messageOf } from '../../../src/runtime/index.ts'
import type { RawRow } from '../compiler/contract.ts'
import type { RawRowSink } from './connection.ts'

const batchesAhead = 2
const batchesInMemoryMax = 16
const contentionCheckMs = 5

interface Spilled {
  readonly file: number
  readonly position: number
  readonly length: number
}

export class Spool implements RawRowSink {
  closed = false
  readonly #contended: () => boolean
  readonly #batches: (RawRow[] | Spilled)[] = []
  #file: number | undefined
  #fileBytes = 0
  #ended = false
  #failure: { readonly error: unknown } | undefined
  #pause: Promise<void> | undefined
  #resume: (() => void) | undefined
  #wake: (() => void) | undefined

  constructor(contended: () => boolean) {
    this.#contended = contended
  }

  take(rows: RawRow[]): Promise<void> | undefined {
    if (this.closed || rows.length === 0) return undefined
    try {
      this.#batches.push(this.#batches.length < batchesInMemoryMax ? rows : this.#spill(rows))
    } catch (cause) {
      this.fail(new EntenteError('LIMIT_EXCEEDED', `rows could not be set aside: ${messageOf(cause)}`, { cause }))
    }
    this.#wake?.()
    if (this.#batches.length < batchesAhead || this.#contended()) return undefined
    this.#pause ??= new Promise((resolve) => {
      const timer = setInterval(() => this.#contended() && this.#resume?.(), contentionCheckMs)
      this.#resume = () => {
        clearInterval(timer)
        this.#pause = this.#resume = undefined
        resolve()
      }
    })
    return this.#pause
  }

  end(): void {
    this.#ended = true
    this.#resume?.()
    this.#wake?.()
  }

  fail(error: unknown): void {
    this.#failure ??= { error }
    this.close()
  }

  /** The next batch, or `undefined` after the last. */
  async next(): Promise<RawRow[] | undefined> {
    while (this.#batches.length === 0 && !this.#ended) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
    }
    if (this.#failure) throw this.#failure.error
    const batch = this.#batches.shift()
    if (this.#batches.length < batchesAhead) this.#resume?.()
    if (batch === undefined || Array.isArray(batch)) return batch
    const bytes = Buffer.allocUnsafe(batch.length)
    const length = readSync(batch.file, bytes, 0, batch.length, batch.position)
    invariant(length === batch.length, 'a spilled batch is read back whole')
    return deserialize(bytes)
  }

  close(): void {
    this.closed = true
    this.#batches.length = 0
    if (this.#file !== undefined) closeSync(this.#file)
    this.#file = undefined
    this.end()
  }

  #spill(rows: RawRow[]): Spilled {
    if (this.#file === undefined) {
      const path = join(tmpdir(), `entente-${randomUUID()}`)
      this.#file = openSync(path, 'ax+', 0o600)
      unlinkSync(path)
    }
    const bytes = serialize(rows)
    writeFileSync(this.#file, bytes)
    this.#fileBytes += bytes.length
    return { file: this.#file, position: this.#fileBytes - bytes.length, length: bytes.length }
  }
}
