/** The clock, which a simulation replaces with its own, and the ways to wait on it. */
import { ignore } from './async.ts'

export interface Clock {
  /** Milliseconds since some fixed moment. */
  now(): number
  /** Schedules the action, and returns a function that cancels it. */
  after(ms: number, action: () => void): () => void
  /** The same clock for background work: its timers do not keep the process alive. */
  readonly background: Clock
}

const cancelling = (timer: NodeJS.Timeout) => (): void => clearTimeout(timer)

const backgroundClock: Clock = {
  now: () => performance.now(),
  after: (ms, action) => cancelling(setTimeout(action, ms).unref()),
  get background() {
    return this
  },
}

export const systemClock: Clock = {
  now: () => performance.now(),
  after: (ms, action) => cancelling(setTimeout(action, ms)),
  background: backgroundClock,
}

export const pause = (clock: Clock, ms: number): Promise<void> => new Promise((resolve) => clock.after(ms, resolve))

/** Settles as the call does, or rejects with what `late` gives. The call itself goes on. */
export function within<T>(clock: Clock, ms: number, call: Promise<T>, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(ms, () => reject(late()))
    call.then(cancel, cancel)
    call.then(resolve, reject)
  })
}

/** Waits for a call to end either way, but no longer than this. */
export function atMost(clock: Clock, ms: number, call: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const cancel = clock.after(ms, resolve)
    call.catch(ignore).then(() => {
      cancel()
      resolve()
    })
  })
}

/** Shares one run among its callers, and keeps its success. After a failure, the next caller runs it again. */
export function untilDone<T>(run: () => Promise<T>): () => Promise<T> {
  let running: Promise<T> | undefined
  return () => {
    running ??= run().catch((error: unknown) => {
      running = undefined
      throw error
    })
    return running
  }
}
