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

/** Settles like the promise, or rejects with the signal's reason as soon as it aborts. */
export function unlessAborted<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason)
    if (signal.aborted) abort()
    else signal.addEventListener('abort', abort, { once: true })
    promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}
