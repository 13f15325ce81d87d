/**
 * Entente's own collections, and the sessions of former coordinators. `entente_markers` holds
 * `{ _id: key, outcome, note }`, and `entente_ticket` the one document `{ _id: 1, ticket }`.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { type Document, Long } from 'mongodb'
import type { Identity, Marker, Recovery } from '../../src/source/recovery.ts'
import { chunksOf } from '../../src/values/collections.ts'
import { collect } from './client.ts'
import { duplicateKey, serverCodeOf } from './errors.ts'
import { likeExpression } from './pattern.ts'
import type { Server } from './server.ts'

const markers = 'entente_markers'
const tickets = 'entente_ticket'
const namespaceExists = 48
/** How long to wait for a transaction that holds a marker's key, or for killed sessions to go. */
const patienceMs = 5000
const keysPerCommand = 10_000

export const markerCommand = ({ key, outcome, note }: Marker): Document => ({
  insert: markers,
  documents: [{ _id: key, outcome, note }],
})

export const ticketCommand: Document = {
  update: tickets,
  updates: [{ q: { _id: 1 }, u: { $inc: { ticket: Long.ONE } }, upsert: true }],
}

const appNameOf = ({ log, epoch }: Identity): string => `entente:${log}:${epoch}`

export class MongoRecovery implements Recovery {
  readonly namesLate = false
  #identity: Identity | undefined

  constructor(readonly server: Server) {}

  identify(identity: Identity): void {
    if (!this.#identity || appNameOf(this.#identity) !== appNameOf(identity)) this.server.rename(appNameOf(identity))
    this.#identity = identity
  }

  /** A dead client's transaction would go on blocking writers for the rest of its minute. */
  async endOlderSessions(): Promise<void> {
    const deadline = Date.now() + patienceMs
    for (let ids = await this.#olderSessions(); ids.length > 0; ids = await this.#olderSessions()) {
      if (Date.now() > deadline) throw this.server.error('CONFLICT', "a former coordinator's sessions have not ended")
      await this.server.kill(ids)
      await sleep(5)
    }
  }

  /** Only the same user's sessions are listed, which takes no privilege. */
  async #olderSessions(): Promise<unknown[]> {
    if (!this.#identity) return []
    const { log, epoch } = this.#identity
    const pipeline = [
      { $currentOp: { idleSessions: true } },
      { $match: { appName: startingWith(`entente:${log}:`), lsid: { $exists: true } } },
      { $project: { appName: 1, lsid: 1 } },
    ]
    const sessions = await collect(this.server.control.cursor({ aggregate: 1, pipeline, cursor: {} }, { admin: true }))
    return sessions.filter(({ appName }) => Number(appName.split(':')[2]) < epoch).map(({ lsid }) => lsid.id)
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
  }

  /** An insert outside a transaction waits for one that has inserted the same key. */
  async settle(key: string): Promise<Marker> {
    const aborted: Marker = { key, outcome: 'aborted', note: null }
    const { control } = this.server
    const writeConcern = await this.server.durably()
    const reply = await control.command({ ...markerCommand(aborted), writeConcern, maxTimeMS: patienceMs })
    // Even for a duplicate, the write concern waits until the marker that stands is durable.
    const failure = control.failureIn({ writeConcernError: reply.writeConcernError }) ?? control.failureIn(reply)
    if (!failure) return aborted
    if (serverCodeOf(failure) !== duplicateKey) throw failure
    return (await this.#find({ $eq: key }))[0] ?? this.settle(key)
  }

  markers(prefix: string): Promise<Marker[]> {
    return this.#find(startingWith(prefix))
  }

  async forget(keys: readonly string[]): Promise<void> {
    for (const part of chunksOf(keys, keysPerCommand)) {
      const q = { _id: { $in: part } }
      await this.server.control.write({ delete: markers, deletes: [{ q, limit: 0 }], maxTimeMS: patienceMs })
    }
  }

  async #find(key: Document): Promise<Marker[]> {
    const found = await collect(this.server.control.cursor({ find: markers, filter: { _id: key } }))
    return found.map(({ _id, outcome, note }) => ({ key: _id, outcome, note }))
  }
}

const startingWith = (prefix: string): Document => ({
  $regex: likeExpression(`${prefix.replace(/[\\%_]/g, '\\$&')}%`, false),
})
