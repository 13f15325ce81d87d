/**
 * Entente's own collections, and the sessions of former coordinators. `entente_markers` holds
 * `{ _id: key, outcome, note }`, and `entente_ticket` the document `{ _id: 1, ticket }`. Where the server checks
 * privileges, `entente_ticket` also has `{ _id: appName, user }` for each coordinator that has not closed the source.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { type Document, Long } from 'mongodb'
import { chunksOf, entry, ignore } from '../../src/runtime/index.ts'
import type { Identity, Marker, Recovery } from '../../src/source/index.ts'
import { collectBatches } from './driver/client.ts'
import { duplicateKey, ifRefused, serverCodeOf } from './driver/errors.ts'
import type { MongoServer } from './driver/server.ts'
import { transactionLifeMs } from './driver/sessions.ts'
import { likeExpression } from './query/pattern.ts'

const markers = 'entente_markers'
const tickets = 'entente_ticket'
const namespaceExists = 48
const timeLimitExceeded = 50
/** How long to wait for a transaction that holds a marker's key, or for killed sessions to go. */
const defaultWaitMs = 5000
/** How long a read waits for a majority of the members to confirm the primary. */
const majorityWaitMs = 1000
const keysPerCommand = 10_000
const closingMsMax = 1000

export const markerCommand = ({ key, outcome, note }: Marker): Document => ({
  insert: markers,
  documents: [{ _id: key, outcome, note }],
})

export const ticketCommand: Document = {
  update: tickets,
  updates: [{ q: { _id: 1 }, u: { $inc: { ticket: Long.ONE } }, upsert: true }],
}

const appNameOf = ({ log, epoch }: Identity): string => `entente:${log}:${epoch}`

const epochIn = (appName: string): number => Number(appName.split(':')[2])

export class MongoRecovery implements Recovery {
  readonly namesLate = false
  #identity: Identity | undefined
  /** The application names under which `install` has recorded this source's user. */
  readonly #recorded = new Set<string>()
  /** By application name, when a former coordinator was first found whose sessions this user cannot see. */
  readonly #hiddenSince = new Map<string, number>()

  constructor(readonly server: MongoServer) {}

  identify(identity: Identity): void {
    if (!this.#identity || appNameOf(this.#identity) !== appNameOf(identity)) this.server.rename(appNameOf(identity))
    this.#identity = identity
  }

  /** Otherwise a dead client's transaction would block writers until the server expires it, after about a minute. */
  async endOlderSessions(): Promise<void> {
    if (!this.#identity) return
    const { log, epoch } = this.#identity
    const { sessions } = this.server
    const ofLog = startingWith(`entente:${log}:`)
    for (const deadline = Date.now() + defaultWaitMs; ; await sleep(20)) {
      const listing = await sessions.list(ofLog)
      const older = listing.sessions.filter(({ appName }) => epochIn(appName) < epoch).map(({ lsid }) => lsid)
      if (older.length === 0) return this.#confirmGone(ofLog, epoch, listing.view === 'own')
      if (Date.now() > deadline) throw this.server.error('CONFLICT', "a former coordinator's sessions have not ended")
      // Where both are refused, the capabilities say that there is no fencing.
      if (!(await sessions.killAny(older)) && !(await sessions.kill(older.map(({ id }) => id)))) return
    }
  }

  /**
   * An empty list of sessions proves nothing about a coordinator that logged in as another user. Its transactions
   * count as open until the server must have ended them. A secondary's list is empty too, but nothing can be settled or
   * written there until an election, which ends all transactions.
   */
  async #confirmGone(ofLog: Document, epoch: number, ownOnly: boolean): Promise<void> {
    const { server } = this
    if (!(await server.topology()).replicated || !(await server.isPrimary())) return
    const current = await server.user()
    if (!current) return
    // Without bookkeeping, the user may have no access to the collection.
    const recorded = await this.#find(tickets, ofLog).catch(ifRefused([]))
    const former = recorded.filter(({ _id }) => epochIn(_id) < epoch)
    for (const { _id, user } of ownOnly ? former.filter(({ user }) => user !== current) : []) {
      if (Date.now() > entry(this.#hiddenSince, _id, Date.now) + transactionLifeMs) continue
      const problem = `a former coordinator logged in as ${user}, and ${current} cannot see whether its transactions have ended`
      const cure = `Entente waits ${transactionLifeMs / 1000} s, unless it has the actions inprog and killAnySession`
      throw server.error('SOURCE_UNAVAILABLE', `${problem}; ${cure}`)
    }
    await this.#delete(
      tickets,
      former.map(({ _id }) => _id),
    )
  }

  async endSession(owner: string): Promise<void> {
    const { sessions } = this.server
    for (const transaction of sessions.committing)
      if (transaction.options.owner === owner) await sessions.end(transaction)
  }

  /** Spares the next coordinator the wait for this one's transactions. Call it once they have ended. */
  async close(): Promise<void> {
    if (this.#recorded.size === 0 || this.server.sessions.committing.size > 0) return
    const deleted = this.#delete(tickets, [...this.#recorded]).catch(ignore)
    await Promise.race([deleted, sleep(closingMsMax, undefined, { ref: false })])
  }

  async prepared(): Promise<string[]> {
    return []
  }

  /** No branch is ever prepared here, so every one is gone. */
  async finish(): Promise<void> {}

  async install(): Promise<void> {
    const writeConcern = await this.server.durably()
    const creations = [markers, tickets].map((create) =>
      this.server.control.write({ create, writeConcern }).catch((error: unknown) => {
        if (serverCodeOf(error) !== namespaceExists) throw error
      }),
    )
    await Promise.all(creations)
    const user = this.#identity && (await this.server.topology()).replicated && (await this.server.user())
    if (!this.#identity || !user) return
    const _id = appNameOf(this.#identity)
    this.#recorded.add(_id)
    await this.server.control.write({
      update: tickets,
      updates: [{ q: { _id }, u: { user }, upsert: true }],
      writeConcern,
    })
  }

  /** An insert outside a transaction waits for one that has inserted the same key. */
  async settle(key: string): Promise<Marker> {
    const aborted: Marker = { key, outcome: 'aborted', note: null }
    const { control } = this.server
    const writeConcern = await this.server.durably()
    const reply = await control.command({ ...markerCommand(aborted), writeConcern, maxTimeMS: defaultWaitMs })
    // Even for a duplicate, the write concern waits until the marker that stands is durable.
    const failure = control.failureIn(reply)
    if (!failure) return aborted
    if (serverCodeOf(failure) !== duplicateKey) throw failure
    return (await this.#markers({ $eq: key }))[0] ?? this.settle(key)
  }

  markers(prefix: string): Promise<Marker[]> {
    return this.#markers(startingWith(prefix))
  }

  forget(keys: readonly string[]): Promise<void> {
    return this.#delete(markers, keys)
  }

  async #markers(key: Document): Promise<Marker[]> {
    return (await this.#find(markers, key)).map(({ _id, outcome, note }) => ({ key: _id, outcome, note }))
  }

  /**
   * A linearizable read fails on a secondary, and on a primary that has been replaced without knowing it. But it also
   * waits for a majority, and queries must not wait for secondaries that are down or far behind. In that case
   * the primary's documents are used, provided that none of them can be rolled back. At worst, a replaced primary is
   * taken for a restored source, since only `settle` ever concludes that a commit did not happen.
   */
  async #find(collection: string, key: Document): Promise<Document[]> {
    const { server } = this
    const find = (options: Document): Promise<Document[]> =>
      collectBatches(server.control.cursor({ find: collection, filter: { _id: key }, ...options }))
    const findAt = (level: string, maxTimeMS = defaultWaitMs): Promise<Document[]> =>
      find({ readConcern: { level }, maxTimeMS })
    if (!(await server.topology()).replicated) return find({})
    try {
      return await findAt('linearizable', majorityWaitMs)
    } catch (error) {
      if (serverCodeOf(error) !== timeLimitExceeded) throw error
    }
    const found = await findAt('local')
    const durable = new Map((await findAt('majority')).map((doc) => [doc._id, doc]))
    if (found.every((doc) => isDeepStrictEqual(doc, durable.get(doc._id)))) return found
    throw server.error('SOURCE_UNAVAILABLE', `a majority of the members has yet to confirm a write to ${collection}`)
  }

  async #delete(collection: string, keys: readonly string[]): Promise<void> {
    for (const part of chunksOf(keys, keysPerCommand)) {
      const q = { _id: { $in: part } }
      await this.server.control.write({ delete: collection, deletes: [{ q, limit: 0 }], maxTimeMS: defaultWaitMs })
    }
  }
}

const startingWith = (prefix: string): Document => ({
  $regex: likeExpression(`${prefix.replace(/[\\%_]/g, '\\$&')}%`, false),
})
