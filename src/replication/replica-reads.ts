/**
 * Runs a query on one replica of each thing that it reads, and discards the run if one goes down or falls behind.
 *
 * A replica is declared behind before the write that it misses commits. So if it was current from the start of a query
 * to the end, it lacked nothing that the query saw elsewhere, and nothing that had been acknowledged before.
 */
import type { RunContext } from '../executor/index.ts'
import { hasCode, onAbort, unlessAborted } from '../runtime/index.ts'
import { ReplicaChoice } from './replica-choice.ts'
import type { ReplicaStates } from './replica-states.ts'

export async function readOnReplicas<T>(
  states: ReplicaStates,
  relaxed: boolean,
  signal: AbortSignal,
  read: (readable: RunContext['readable'], signal: AbortSignal) => Promise<T>,
): Promise<T | 'replica-changed'> {
  signal.throwIfAborted()
  const choice = new ReplicaChoice(states, (group) => [states.forQuery(group, relaxed)])
  const hasLapsed = (): boolean => !relaxed && choice.lapsed() !== undefined
  const stop = new AbortController()
  const stopListening = onAbort(signal, () => stop.abort(signal.reason))
  choice.watch((reason) => stop.abort(reason))
  try {
    const answer = await unlessAborted(read(choice.readable, stop.signal), stop.signal)
    return hasLapsed() ? 'replica-changed' : answer
  } catch (error) {
    if (stop.signal.aborted || hasLapsed()) return 'replica-changed'
    if (hasCode(error, 'SOURCE_UNAVAILABLE') && (await choice.canFailOver())) return 'replica-changed'
    throw error
  } finally {
    choice.unwatch()
    stopListening()
  }
}
