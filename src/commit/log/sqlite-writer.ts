import { statSync } from 'node:fs'
import type { Worker } from 'node:worker_threads'
import { startWorker } from '../../source/worker.ts'
import { ignore } from '../../values/async.ts'
import { EntenteError } from '../../values/errors.ts'
import type { Command, Failure } from './sqlite-format.ts'

interface Request {
  readonly commands: readonly Command[]
  resolve(): void
  reject(error: EntenteError): void
}

/** Group commit: whatever arrives during one forced write shares the next. */
export class SqliteWriter {
  syncs = 0
  readonly #path: string
  readonly #inode: number
  #worker: Worker | undefined
  #waiting: Request[] = []
  #writing: Request[] = []
  #last: Promise<void> = Promise.resolve()

  constructor(path: string) {
    this.#path = path
    this.#inode = statSync(path).ino
  }

  write(commands: readonly Command[]): Promise<void> {
    this.#last = new Promise((resolve, reject) => {
      if (this.#waiting.push({ commands, resolve, reject }) === 1) queueMicrotask(() => this.#send())
    })
    return this.#last
  }

  async close(): Promise<void> {
    await this.#last.catch(ignore)
    const worker = this.#worker
    if (!worker) return
    worker.ref()
    worker.postMessage('close')
    await new Promise((resolve) => worker.once('exit', resolve))
  }

  #send(): void {
    if (this.#writing.length > 0) return
    this.#worker?.unref()
    if (this.#waiting.length === 0) return
    this.#writing = this.#waiting
    this.#waiting = []
    this.#worker ??= this.#start()
    this.#worker.ref()
    this.#worker.postMessage(this.#writing.flatMap(({ commands }) => commands))
  }

  #start(): Worker {
    let message = 'its thread has ended'
    return startWorker(new URL('sqlite-worker.js', import.meta.url), { path: this.#path, inode: this.#inode })
      .on('message', (failure: Failure | null) => this.#answer(failure))
      .on('error', (error) => {
        message = error.message
      })
      .on('exit', () => {
        this.#worker = undefined
        this.#answer({ message, unsure: true })
      })
  }

  #answer(failure: Failure | null): void {
    if (!failure) this.syncs++
    for (const { resolve, reject } of this.#writing.splice(0)) {
      if (failure) reject(this.#errorOf(failure))
      else resolve()
    }
    this.#send()
  }

  #errorOf({ message, unsure }: Failure): EntenteError {
    const code = unsure ? 'OUTCOME_UNKNOWN' : 'LOG_UNAVAILABLE'
    const discreet = `the decision log cannot be written: ${message}`
    return new EntenteError(code, `the decision log ${this.#path} cannot be written: ${message}`, { discreet })
  }
}
