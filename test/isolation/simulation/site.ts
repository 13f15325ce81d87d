import { EntenteError } from '../../../src/runtime/errors.ts'

/**
 * A simulated source with one table. Writes lock their rows, and reads do if `readLocks`. Like a real server, it
 * refuses a wait that closes a cycle among its own locks, and knows nothing of any other.
 */
export function simulatedSite(name, { delay, clock }, { readLocks = true, pool = 100, snapshots = true, hidden } = {}) {
  const rows = new Map()
  const sessions = new Set()
  const waiters = new Set()

  const lockHolders = (session, id, mode) =>
    [...sessions].filter((other) => other !== session && other.locks.has(id) && other.locks.get(id) + mode > 2)
  const branches = () => [...sessions].filter(({ party }) => party.kind === 'global')

  function leadsTo(goal, from, seen = new Set()) {
    if (from === goal || seen.has(from)) return from === goal
    seen.add(from)
    const waiter = [...waiters].find(({ session, needs }) => session === from && needs === 'all')
    return waiter?.holders().some((holder) => leadsTo(goal, holder, seen)) ?? false
  }

  async function until(session, needs, holders, take) {
    const { signal, lockWaitMs = 1e9 } = session.options
    signal?.throwIfAborted()
    if (holders().length === 0) return take()
    if (holders().some((holder) => leadsTo(session, holder))) throw new EntenteError('CONFLICT', `deadlock in ${name}`)
    const waiter = { session, needs, holders }
    const abort = () => waiter.reject(signal.reason)
    const cancel = clock.after(lockWaitMs, () => waiter.reject(new EntenteError('CONFLICT', `long wait in ${name}`)))
    signal?.addEventListener('abort', abort)
    await new Promise((resolve, reject) => waiters.add(Object.assign(waiter, { reject, go: () => resolve(take()) })))
      .finally(() => waiters.delete(waiter))
      .finally(() => signal?.removeEventListener('abort', abort))
      .finally(cancel)
  }

  async function open(party, options = {}) {
    const session = { party, options, locks: new Map() }
    const written = new Map()
    const full = () => (party.kind === 'global' && branches().length >= pool ? branches() : [])
    await until(session, 'any', full, () => sessions.add(session))
    const lock = (id, mode) =>
      until(
        session,
        'all',
        () => lockHolders(session, id, mode),
        () => session.locks.set(id, Math.max(mode, session.locks.get(id) ?? 0)),
      )
    const end = async (committed) => {
      await delay()
      if (committed) for (const [id, row] of written) rows.set(id, row)
      sessions.delete(session)
      for (const waiter of waiters) if (waiter.holders().length === 0 && waiters.delete(waiter)) waiter.go()
    }
    return {
      lock: (id) => lock(id, 2),
      async read(test) {
        await delay()
        const matching = () => [...new Map([...rows, ...written]).values()].filter(test)
        if (readLocks) for (const { id } of matching()) await lock(id, 1)
        return matching()
      },
      async write(row) {
        await delay()
        await lock(row.id, 2)
        written.set(row.id, row)
      },
      commit: () => end(true),
      rollback: () => end(false),
    }
  }

  /** The answer is true of some moment between the question and its return. */
  async function atSomeMoment(look) {
    await delay()
    const answer = look()
    await delay()
    return answer
  }

  const waitOf = ({ session, needs, holders }) => ({
    waiter: session.party,
    holders: holders().map(({ party }) => party),
    needs,
  })

  return {
    name,
    rows,
    atomicReads: true,
    local: (id) => open({ kind: 'local', id }),
    begin: (options) => open({ kind: 'global', id: options.owner }, options),
    capabilities: async () => ({ snapshots, visibleWaits: !hidden, rowLocks: true }),
    describe: async () => ({
      id: 'item',
      view: false,
      transactional: true,
      reaches: [],
      columns: [],
      primaryKey: [],
      indexes: [],
    }),
    waits: () => atSomeMoment(() => (hidden ? [] : [...waiters].map(waitOf))),
    read: () => atSomeMoment(() => [...rows.values()]),
    async snapshot() {
      const fixed = await atSomeMoment(() => [...rows.values()])
      return { read: () => atSomeMoment(() => fixed), release: async () => {} }
    },
  }
}
