/** Time, so that a simulation can supply its own, and the ways to wait for it. */
import { ignore } from './async.ts'

/** Time, so that a simulation can supply its own. */
export interface Clock {
  /** Milliseconds since some fixed moment. */
  now(): number
  /** Answers a function that cancels the action. */
  after(ms: number, action: () => void): () => void
}

export const systemClock: Clock = {
  now: () => performance.now(),
  after(ms, action) {
    const timer = setTimeout(action, ms)
    return () => clearTimeout(timer)
  },
}

/** Time for chores, which must not keep a process alive. */
export const backgroundClock: Clock = {
  now: () => performance.now(),
  after(ms, action) {
    const timer = setTimeout(action, ms).unref()
    return () => clearTimeout(timer)
  },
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
