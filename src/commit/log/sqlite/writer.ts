import type { Worker } from 'node:worker_threads'
import { EntenteError, startWorker } from '../../../runtime/index.ts'
import { GroupCommit } from '../group-commit.ts'
import type { Inodes, LogCommand, LogWriteFailure } from './format.ts'

/** Hands groups of commands to the thread that writes the file, and starts that again if it has ended. */
export class SqliteWriter {
  readonly #path: string
  readonly #inodes: Inodes
  readonly #writes = new GroupCommit<LogCommand>((commands) => this.#force(commands))
  #worker: Worker | undefined
  #answer: ((failure: LogWriteFailure | null) => void) | undefined

  constructor(path: string, inodes: Inodes) {
    this.#path = path
    this.#inodes = inodes
  }

  get syncs(): number {
    return this.#writes.syncs
  }

  write(commands: readonly LogCommand[]): Promise<void> {
    return this.#writes.write(commands)
  }

  async close(): Promise<void> {
    await this.#writes.drained()
    const worker = this.#worker
    if (!worker) return
    worker.ref()
    worker.postMessage('close')
    await new Promise((resolve) => worker.once('exit', resolve))
  }

  #force(commands: readonly LogCommand[]): Promise<void> {
    this.#worker ??= this.#start()
    const worker = this.#worker
    return new Promise((resolve, reject) => {
      this.#answer = (failure) => {
        this.#answer = undefined
        worker.unref()
        if (failure) reject(this.#errorOf(failure))
        else resolve()
      }
      worker.ref()
      worker.postMessage(commands)
    })
  }

  #start(): Worker {
    let message = 'its thread has ended'
    return startWorker(new URL('worker.js', import.meta.url), { path: this.#path, inodes: this.#inodes })
      .on('message', (failure: LogWriteFailure | null) => this.#answer?.(failure))
      .on('error', (error) => {
        message = error.message
      })
      .on('exit', () => {
        this.#worker = undefined
        this.#answer?.({ message, unsure: true })
      })
  }

  #errorOf({ message, unsure }: LogWriteFailure): EntenteError {
    const code = unsure ? 'OUTCOME_UNKNOWN' : 'LOG_UNAVAILABLE'
    const discreet = `the decision log cannot be written: ${message}`
    return new EntenteError(code, `the decision log ${this.#path} cannot be written: ${message}`, { discreet })
  }
}
