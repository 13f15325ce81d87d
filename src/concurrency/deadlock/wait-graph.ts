/** Finds deadlocks among waits of two kinds: for all of some parties, as for a lock, or for any, as for a pool. */
import { entry } from '../../runtime/collections.ts'

export interface WaitNode {
  readonly waiter: string
  readonly holders: readonly string[]
  readonly needs: 'all' | 'any'
  /** Where it waits, for people. */
  readonly at: string
  /** Ends the wait for this holder if it is one of courtesy only, as in a queue, and answers whether it did. */
  readonly waive?: ((holder: string) => boolean) | undefined
}

export interface WaitEdge<W extends WaitNode> {
  readonly wait: W
  readonly holder: string
}

/** A cycle of waits that can never end by themselves. */
export function findDeadlock<W extends WaitNode>(waits: readonly W[]): WaitEdge<W>[] | undefined {
  const stuck = stuckWaits(waits)
  const path: WaitEdge<W>[] = []
  const visited = new Map<string, number>()
  // Every stuck wait has a stuck holder, so a walk from any of them comes round.
  for (let party = stuck.keys().next().value; party !== undefined; ) {
    const start = visited.get(party)
    if (start !== undefined) return path.slice(start)
    visited.set(party, path.length)
    const wait: W | undefined = stuck.get(party)?.values().next().value
    const holders: string[] = wait?.holders.filter((holder) => stuck.has(holder)) ?? []
    party = holders.find((holder) => visited.has(holder)) ?? holders[0]
    if (wait && party !== undefined) path.push({ wait, holder: party })
  }
  return undefined
}

/** By waiter, the waits that remain when every party that can go on has finished. */
function stuckWaits<W extends WaitNode>(waits: readonly W[]): Map<string, Set<W>> {
  const stuck = new Map<string, Set<W>>()
  const awaited = new Map<string, { wait: W; missing: number }[]>()
  for (const wait of waits) {
    if (wait.holders.length === 0) continue
    entry(stuck, wait.waiter, () => new Set()).add(wait)
    const progress = { wait, missing: wait.needs === 'all' ? wait.holders.length : 1 }
    for (const holder of wait.holders) entry(awaited, holder, () => []).push(progress)
  }
  const free = [...awaited.keys()].filter((party) => !stuck.has(party))
  for (const party of free) {
    for (const progress of awaited.get(party) ?? []) {
      if (--progress.missing !== 0) continue
      const { waiter } = progress.wait
      const remaining = stuck.get(waiter)
      if (remaining?.delete(progress.wait) && remaining.size === 0) {
        stuck.delete(waiter)
        free.push(waiter)
      }
    }
  }
  return stuck
}
