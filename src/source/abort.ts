const listenersBySignal = new WeakMap<AbortSignal, Set<() => void>>()
const nothing = (): void => {}

/**
 * Calls `listener` when the signal aborts, unless the function that it answers is called first. However many
 * statements share a request's signal, the signal gets one listener.
 */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (!signal) return nothing
  const listeners = listenersBySignal.get(signal) ?? listenTo(signal)
  listeners.add(listener)
  return () => void listeners.delete(listener)
}

function listenTo(signal: AbortSignal): Set<() => void> {
  const listeners = new Set<() => void>()
  listenersBySignal.set(signal, listeners)
  signal.addEventListener('abort', () => {
    for (const listener of listeners) listener()
  })
  return listeners
}
