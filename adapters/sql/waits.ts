import type { Party, Wait } from '../../src/source/source.ts'
import { tolerating } from './driver/failures.ts'
import type { DatabaseServer } from './driver/server.ts'

/** The waits at the engine's locks that have to do with our branches; none without the privilege to see them. */
export async function waitsAt({ driver, work, control }: DatabaseServer): Promise<Wait[]> {
  const leases = new Map([...work.leases].filter(([, owner]) => owner !== undefined))
  if (leases.size === 0) return []
  const found = await driver.lockWaits(control, [...leases.keys()]).catch(tolerating([], 'SOURCE_ERROR', 'BAD_CONFIG'))
  const owners = new Map<string, string>()
  // A connection that changed hands meanwhile could have waited for either owner.
  for (const [connection, owner] of leases) {
    if (owner !== undefined && work.leases.get(connection) === owner) owners.set(connection.id, owner)
  }
  const party = (id: string): Party => {
    const owner = owners.get(id)
    return owner === undefined ? { kind: 'local', id } : { kind: 'global', id: owner }
  }
  const related = new Set(owners.keys())
  for (const id of related) {
    for (const { waiter, sessions } of found) {
      if (waiter === id || sessions.includes(id)) for (const other of [waiter, ...sessions]) related.add(other)
    }
  }
  return found
    .filter(({ waiter, sessions, prepared }) => related.has(waiter) && sessions.length + prepared.length > 0)
    .map(({ waiter, sessions, prepared }) => ({
      waiter: party(waiter),
      holders: [...sessions.map(party), ...prepared.map((id): Party => ({ kind: 'prepared', id }))],
      needs: 'all',
    }))
}
