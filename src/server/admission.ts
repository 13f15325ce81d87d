import { onAbort } from '../runtime/async.ts'
import { EntenteError } from '../runtime/errors.ts'
import { type Limits, limitExceeded } from '../runtime/limits.ts'
import { tryLater } from './replies.ts'

/** Lets `limits.concurrency` requests run and `limits.queueLength` wait, in order of arrival. The rest are shed. */
export class Admission {
  readonly #limits: Limits
  readonly #waiting = new Set<() => void>()
  #running = 0

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** `undefined` if the request may run at once. Each that gets in must `leave`. */
  enter(signal: AbortSignal): Promise<void> | undefined {
    if (this.#running < this.#limits.concurrency) {
      this.#running++
      return undefined
    }
    if (this.#waiting.size >= this.#limits.queueLength) throw this.#overloaded('queueLength', 'too many requests wait')
    return this.#wait(signal)
  }

  leave(): void {
    const [next] = this.#waiting
    if (next) next()
    else this.#running--
  }

  #wait(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const end = (error?: EntenteError): void => {
        this.#waiting.delete(admit)
        clearTimeout(timer)
        stopListening()
        if (error) reject(error)
        else resolve()
      }
      const admit = (): void => end()
      const hangUp = (): void => end(new EntenteError('TIMEOUT', 'the client hung up'))
      const timer = setTimeout(
        () => end(this.#overloaded('queryMs', 'the request waited too long')),
        this.#limits.queryMs,
      )
      const stopListening = onAbort(signal, hangUp)
      this.#waiting.add(admit)
      if (signal.aborted) hangUp()
    })
  }

  #overloaded(limit: keyof Limits, what: string): EntenteError {
    return tryLater('LIMIT_EXCEEDED', limitExceeded(this.#limits, limit, `the server is overloaded; ${what}`).message)
  }
}
