/**
 * Finds and ends sessions at the server. How much of that is allowed depends on the user's privileges and on the
 * provider, so each command is tried rather than assumed.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { type ClientSession, type Document, UUID } from 'mongodb'
import { collectBatches, type DriverClient } from './client.ts'
import { ifRefused, isTransient, serverCodeOf, translate } from './errors.ts'
import type { MongoServer } from './server.ts'

const reapPauseMs = 100
/**
 * No transaction lives longer under the default `transactionLifetimeLimitSeconds` of 60, since the server looks
 * for expired ones twice in that time.
 */
export const transactionLifeMs = 90_000

const transactionCommitted = 256
const noSuchTransaction = 251

/** Whose sessions `$currentOp` shows, from the widest view to the narrowest. */
const views = [
  ['all', { allUsers: true }],
  ['own', {}],
  // Behind mongos, this is all that a user without `inprog` may ask for.
  ['router', { localOps: true }],
] as const

export interface SessionListing {
  readonly view: (typeof views)[number][0] | 'none'
  readonly sessions: readonly { readonly appName: string; readonly lsid: Document }[]
}

/** A transaction, with the client that its session belongs to. */
export interface OpenTransaction {
  readonly client: DriverClient
  readonly session: ClientSession
  readonly options: { readonly owner: string }
}

export class MongoSessions {
  /** The transactions whose commit was sent, and may still arrive. */
  readonly committing = new Set<OpenTransaction>()

  constructor(readonly server: MongoServer) {}

  /** The sessions with a matching application name, in the widest view that the server allows. */
  async list(appName: unknown): Promise<SessionListing> {
    for (const [view, options] of views) {
      const pipeline = [
        { $currentOp: { idleSessions: true, ...options } },
        { $match: { appName, lsid: { $exists: true } } },
        { $project: { appName: 1, lsid: { id: 1, uid: 1 } } },
      ]
      const command = { aggregate: 1, pipeline, cursor: {} }
      const batches = this.server.control.cursor<SessionListing['sessions'][number]>(command, { admin: true })
      const sessions = await collectBatches(batches).catch(ifRefused(undefined))
      if (sessions) return { view, sessions }
    }
    return { view: 'none', sessions: [] }
  }

  /** Ends the operations, cursors and transactions of this user's sessions. False if the server refuses. */
  kill(ids: readonly unknown[]): Promise<boolean> {
    return this.#attempt({ killSessions: ids.map((id) => ({ id })) })
  }

  /** Like `kill`, for any user's sessions. It needs the action `killAnySession`. */
  killAny(lsids: readonly Document[]): Promise<boolean> {
    return this.#attempt({ killAllSessionsByPattern: lsids.map((lsid) => ({ lsid })) })
  }

  mayKill(): Promise<boolean> {
    return this.kill([new UUID()])
  }

  /** Aborts the transaction unless it has committed, even if one of its commands is still running. */
  async abort({ client, session }: OpenTransaction): Promise<void> {
    if (await this.kill([session.id?.id])) return
    await client.promptly({ abortTransaction: 1, writeConcern: { w: 1 } }, session).catch((error: unknown) => {
      const code = serverCodeOf(error)
      if (code !== noSuchTransaction && code !== transactionCommitted) throw error
    })
  }

  /** Resolves once the transaction has committed or never will. */
  async end(transaction: OpenTransaction): Promise<void> {
    await this.abort(transaction)
    if (!this.committing.has(transaction) || !(await this.server.topology()).sharded) return
    // A commit across shards that has begun cannot be stopped. Repeating it waits for its outcome.
    await transaction.session.commitTransaction().catch((error: unknown) => {
      if (!isTransient(error)) throw translate(this.server.options.name, error)
    })
  }

  /**
   * Ends a transaction that could not be reached, as soon as it can be. It would otherwise keep writers out for the
   * rest of its life. The session is given back only then, so that its next user is not killed instead.
   */
  async reap(transaction: OpenTransaction): Promise<void> {
    for (const deadline = Date.now() + transactionLifeMs; !this.server.closed && Date.now() < deadline; ) {
      try {
        await this.end(transaction)
        break
      } catch {
        await sleep(reapPauseMs, undefined, { ref: false })
      }
    }
    await this.release(transaction)
  }

  release(transaction: OpenTransaction): Promise<void> {
    this.committing.delete(transaction)
    return transaction.session.endSession()
  }

  #attempt(command: Document): Promise<boolean> {
    return this.server.control.promptly(command).then(() => true, ifRefused(false))
  }
}
