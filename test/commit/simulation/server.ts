/** A database server in memory, with row locks, prepared branches and marker rows. It knows nothing of networks. */
import { EntenteError } from '../../../src/runtime/errors.ts'

export class Server {
  /** Committed rows and markers, by `table/id` and `marker/key`. */
  rows = new Map()
  sessions = new Set()
  up = true
  #locks = new Map()

  constructor(clock) {
    this.clock = clock
  }

  open(epoch, lockWaitMs = 1000) {
    const session = { epoch, lockWaitMs, writes: new Map(), connected: true, preparedAs: undefined }
    this.sessions.add(session)
    return session
  }

  async lock(session, key) {
    for (let waitedMs = 0; (this.#locks.get(key) ?? session) !== session; waitedMs += 25) {
      if (waitedMs > session.lockWaitMs) throw new EntenteError('CONFLICT', `${key} is locked`)
      await this.clock.sleep(25)
    }
    this.assertAlive(session)
    this.#locks.set(key, session)
  }

  assertAlive(session) {
    if (!session.connected || !this.sessions.has(session)) throw new EntenteError('SOURCE_UNAVAILABLE', 'session gone')
  }

  read(session, key) {
    return (session.writes.has(key) ? session.writes.get(key) : this.rows.get(key)) ?? null
  }

  put(key, row) {
    if (row) this.rows.set(key, row)
    else this.rows.delete(key)
  }

  end(session, commit) {
    if (!this.sessions.delete(session)) return
    if (commit) for (const [key, row] of session.writes) this.put(key, row)
    for (const [key, holder] of this.#locks) if (holder === session) this.#locks.delete(key)
  }

  disconnect(session) {
    session.connected = false
    if (!session.preparedAs) this.end(session, false)
  }

  /** One statement in a transaction of its own. */
  async alone(key, change) {
    const session = this.open(Number.POSITIVE_INFINITY)
    try {
      await this.lock(session, key)
      this.put(key, change(this.rows.get(key)))
      return this.rows.get(key)
    } finally {
      this.end(session, false)
    }
  }

  crash() {
    this.up = false
    for (const session of this.sessions) this.disconnect(session)
  }

  get prepared() {
    return [...this.sessions].filter(({ preparedAs }) => preparedAs)
  }

  get markers() {
    return [...this.rows].filter(([key]) => key.startsWith('marker/')).map(([, marker]) => marker)
  }
}
