import type { LocalCoordinator } from '../commit/contract.ts'
import { systemClock } from '../runtime/clock.ts'
import { atMost } from '../runtime/waiting.ts'
import { pingMsMax } from './bounds.ts'
import type { Replica } from './groups.ts'

/** Looks now whether the copies' sources were restored, which makes those copies stale. Silent ones are left out. */
export function checkReplicaIdentities(
  coordinator: Pick<LocalCoordinator, 'checkIdentity'>,
  copies: readonly Replica[],
): Promise<void> {
  const sources = [...new Set(copies.flatMap((copy) => copy.sources))]
  return atMost(systemClock, pingMsMax, Promise.allSettled(sources.map((source) => coordinator.checkIdentity(source))))
}
