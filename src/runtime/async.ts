/** Helpers for promises and abort signals. */
import { TransientSet } from './collections.ts'

export const ignore = (): void => {}

/** Like `Promise.all`, but it fails only once all have settled, so that nothing is still at work afterwards. */
export async function together<T>(promises: readonly Promise<T>[]): Promise<T[]> {
  if (promises.length < 2) return Promise.all(promises)
  const results = await Promise.allSettled(promises)
  return results.map((result) => {
    if (result.status === 'rejected') throw result.reason
    return result.value
  })
}

const listenersBySignal = new WeakMap<AbortSignal, TransientSet<() => void>>()

/**
 * Calls `listener` when the signal aborts, unless the function that it answers is called first. However many
 * statements share a request's signal, the signal gets one listener.
 */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (!signal) return ignore
  const listeners = listenersBySignal.get(signal) ?? listenTo(signal)
  listeners.add(listener)
  return () => void listeners.delete(listener)
}

function listenTo(signal: AbortSignal): TransientSet<() => void> {
  const listeners = new TransientSet<() => void>()
  listenersBySignal.set(signal, listeners)
  signal.addEventListener('abort', () => {
    for (const listener of listeners) listener()
  })
  return listeners
}

/** Settles like the promise, or rejects with the signal's reason as soon as it aborts. */
export function unlessAborted<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason)
    if (signal.aborted) abort()
    promise.then(resolve, reject).finally(onAbort(signal, abort))
  })
}

/** Making a signal costs a tenth of a small query, so those of work that succeeded serve again. */
const sparesMax = 64
const spares: AbortController[] = []

export const takeController = (): AbortController => spares.pop() ?? new AbortController()

/** Nothing may still be at work under its signal. */
export function returnController(controller: AbortController): void {
  if (!controller.signal.aborted && spares.length < sparesMax) spares.push(controller)
}
