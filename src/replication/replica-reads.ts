/**
 * Runs a query on one copy of each thing that it reads, and again on others if one goes down or falls behind.
 *
 * A copy is declared behind before the write that it misses commits. So if it was current from the start of a query to
 * the end, it lacked nothing that the query saw elsewhere, and nothing that had been acknowledged before.
 */
import type { PreparedQuery, RunContext } from '../executor/index.ts'
import { EntenteError, hasCode, onAbort, unlessAborted } from '../runtime/index.ts'
import { ReplicaChoice } from './replica-choice.ts'
import type { ReplicaStates } from './replica-states.ts'

export type ReplicaRead<T> = (readable: RunContext['readable'], signal: AbortSignal) => Promise<T>

const metCopies = new EntenteError('INTERNAL', 'a query has met copies for the first time')

function noCopiesExpected(): never {
  throw metCopies
}

/** A query is taken to read no copies until it asks for one, so the others pay nothing. */
export function replicaReader(replicaStates: ReplicaStates) {
  const replicated = new WeakSet<PreparedQuery>()
  return <T>(query: PreparedQuery, relaxed: boolean, signal: AbortSignal, read: ReplicaRead<T>): Promise<T> => {
    if (replicated.has(query)) return readCopies(replicaStates, relaxed, signal, read)
    return read(noCopiesExpected, signal).catch((error: unknown) => {
      if (error !== metCopies) throw error
      replicated.add(query)
      return readCopies(replicaStates, relaxed, signal, read)
    })
  }
}

async function readCopies<T>(
  replicaStates: ReplicaStates,
  relaxed: boolean,
  signal: AbortSignal,
  read: ReplicaRead<T>,
): Promise<T> {
  for (;;) {
    signal.throwIfAborted()
    const choice = new ReplicaChoice(replicaStates, (group) => [replicaStates.forQuery(group, relaxed)])
    const hasLapsed = (): boolean => !relaxed && choice.lapsed() !== undefined
    const stop = new AbortController()
    const stopListening = onAbort(signal, () => stop.abort(signal.reason))
    choice.watch((reason) => stop.abort(reason))
    try {
      const answer = await unlessAborted(read(choice.readable, stop.signal), stop.signal)
      if (!hasLapsed()) return answer
    } catch (error) {
      if (stop.signal.aborted || hasLapsed()) continue
      if (!hasCode(error, 'SOURCE_UNAVAILABLE') || !(await choice.hasDetour())) throw error
    } finally {
      choice.unwatch()
      stopListening()
    }
  }
}
