/**
 * A branch on a replica set. MongoDB's transactions read one snapshot, lock only what they write, and
 * abort instead of waiting, while a branch must read the latest documents, lock them, and wait its turn.
 *
 * - A document is locked by setting a scratch field and removing it again.
 * - A search also runs outside the transaction, to notice documents newer than the snapshot.
 * - On a newer document or a write conflict, the transaction is *renewed*: a new one repeats each step
 *   so far, after checking that its documents are byte for byte what they were. So a branch that reads a,
 *   waits while another commits b, and then reads b, goes on; if a has changed too, it ends in `CONFLICT`.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { type ClientSession, type Document, MongoError } from 'mongodb'
import type { BranchOptions } from '../../src/source/source.ts'
import type { Collection } from './collection.ts'
import { type Doc, fingerprint, idOf } from './document.ts'
import type { Edit } from './edits.ts'
import { serverCodeOf, translate, writeConflict } from './errors.ts'
import type { DocumentLocks } from './locks.ts'
import type { Fetch } from './scan.ts'
import { type Client, collect, type Server } from './server.ts'
import { byIds, commandFor, commandRuns, type Group, type Search, type Store, search, subjectOf } from './store.ts'

const scratchField = '_entente_lock'
const idsPerCommand = 5000
const pauseMsMax = 50

/** Stands for a write conflict that the server has not had the chance to report. */
const outdated = Symbol('outdated')

const keyOf = (collection: Collection, id: unknown): string => `${collection.id}\0${fingerprint(id)}`

export class Transaction implements Store {
  readonly #within: { readonly session: ClientSession; readonly signal: AbortSignal }
  /** The steps so far, to repeat in a new transaction. */
  readonly #steps: (() => Promise<void>)[] = []
  readonly #locked = new Set<string>()
  #lockedIn: Collection | undefined
  #wrote = false
  /** Whether the server has fixed the snapshot. */
  #started = false

  constructor(
    readonly server: Server,
    readonly client: Client,
    readonly session: ClientSession,
    readonly locks: DocumentLocks,
    readonly options: BranchOptions,
  ) {
    this.#within = { session, signal: options.signal }
    this.#start()
  }

  async fetcher(latest: boolean): Promise<Fetch> {
    if (latest && this.#started && this.#wrote) await this.#persist(true, async () => {}, true)
    // Until it has written, the branch sees the same from outside, and that is never out of date.
    const options = this.#wrote ? this.#within : { signal: this.options.signal }
    return (pipeline) => this.client.aggregate(pipeline, options)
  }

  find(collection: Collection, wanted: Search, wait: boolean): Promise<Doc[]> {
    return this.#persist(wait, async () => {
      const mayBeOutdated = this.#started
      this.#started = true
      const docs = await search(this.client, wanted, this.#within)
      if (mayBeOutdated && docs.length !== wanted.most) await this.#checkLatest(collection, wanted, docs)
      const fresh = docs.filter((doc) => !this.#locked.has(keyOf(collection, idOf(doc))))
      if (fresh.length === 0) return docs
      await this.#queueFor(collection, fresh.map(idOf), wait)
      await this.#touch(collection, fresh)
      this.#steps.push(async () => {
        await this.#checkUnchanged(collection, fresh)
        await this.#touch(collection, fresh)
      })
      for (const doc of fresh) this.#locked.add(keyOf(collection, idOf(doc)))
      this.#lockedIn = collection
      return docs
    })
  }

  /** The documents that are changed were found, and so are locked. */
  async apply(
    collection: Collection,
    groups: readonly Group[],
    done: (edits: readonly Edit[]) => void,
  ): Promise<Group[]> {
    const edits = groups.flat()
    if (edits.length === 0) return []
    await this.#queueFor(collection, edits.map(subjectOf), true)
    await this.#write(async () => {
      for (const run of commandRuns(edits)) await this.client.write(commandFor(collection, run, false), this.#within)
    })
    for (const edit of edits) this.#locked.add(keyOf(collection, subjectOf(edit)))
    done(edits)
    return []
  }

  keep(command: Document): Promise<void> {
    return this.#write(async () => void (await this.client.write(command, this.#within)))
  }

  async commit(): Promise<void> {
    try {
      if (this.#wrote) await this.session.commitTransaction()
      // Locks alone are rolled back, which leaves no trace, once a read has shown that they held to the end.
      else if (this.#lockedIn)
        await collect(this.client.aggregate(byIds(this.#lockedIn, []), { session: this.session }))
    } catch (error) {
      const rolledBack =
        !this.#wrote || (error instanceof MongoError && error.hasErrorLabel('TransientTransactionError'))
      if (rolledBack) throw translate(this.server.options.name, error)
      throw this.server.error('OUTCOME_UNKNOWN', 'the answer to a commit was lost', error)
    } finally {
      await this.rollback()
    }
  }

  /** Ending the session aborts its transaction, and never fails. */
  async rollback(): Promise<void> {
    const { session, options } = this
    // A command that was cancelled may still run, and would hold up the abort.
    if (options.signal.aborted && this.#started && session.inTransaction())
      await this.client.kill(session).catch(() => {})
    await session.endSession()
    this.locks.release(options)
  }

  #start(): void {
    this.session.startTransaction({ readConcern: { level: 'local' }, writeConcern: { w: 'majority', journal: true } })
    this.#started = false
  }

  async #write(step: () => Promise<void>): Promise<void> {
    await this.#persist(true, () => {
      this.#started = true
      return step()
    })
    this.#steps.push(step)
    this.#wrote = true
  }

  /** Runs a step, in a renewed transaction as often as it meets a conflict. */
  async #persist<T>(wait: boolean, step: () => Promise<T>, renewFirst = false): Promise<T> {
    const deadline = Date.now() + this.options.lockWaitMs
    for (let round = 0; ; round++) {
      try {
        if (round > 0 || renewFirst) await this.#renew()
        return await step()
      } catch (error) {
        if (error !== outdated && serverCodeOf(error) !== writeConflict) throw error
        // The first conflict may be with a write that has long since committed.
        if (round > 0 && (!wait || Date.now() > deadline)) throw this.#busy()
        if (round > 0) await sleep(Math.random() * Math.min(2 ** round, pauseMsMax))
        this.options.signal.throwIfAborted()
      }
    }
  }

  async #renew(): Promise<void> {
    await this.session.abortTransaction()
    this.#start()
    this.#started = this.#steps.length > 0
    for (const step of this.#steps) await step()
  }

  async #checkLatest(collection: Collection, wanted: Search, seen: readonly Doc[]): Promise<void> {
    const keys = new Set(seen.map((doc) => keyOf(collection, idOf(doc))))
    for (const doc of await search(this.client, wanted, { signal: this.options.signal })) {
      const key = keyOf(collection, idOf(doc))
      if (!keys.has(key) && !this.#locked.has(key)) throw outdated
    }
  }

  async #checkUnchanged(collection: Collection, docs: readonly Doc[]): Promise<void> {
    for (const part of chunks(docs)) {
      const expected = new Set(part.map(fingerprint))
      const wanted = {
        pipeline: byIds(collection, part.map(idOf)),
        passes: (doc: Doc) => expected.has(fingerprint(doc)),
      }
      if ((await search(this.client, wanted, this.#within)).length === part.length) continue
      throw this.server.error('CONFLICT', `another client changed a document of ${collection.name.table} that was read`)
    }
  }

  async #touch({ name, validated }: Collection, docs: readonly Doc[]): Promise<void> {
    for (const part of chunks(docs)) {
      const q = { _id: { $in: part.map(idOf) } }
      const updates = [{ $set: { [scratchField]: true } }, { $unset: { [scratchField]: true } }].map((u) => ({
        q,
        u,
        multi: true,
      }))
      await this.client.write({ update: name.table, updates, bypassDocumentValidation: validated }, this.#within)
    }
  }

  async #queueFor(collection: Collection, ids: readonly unknown[], wait: boolean): Promise<void> {
    const { locks, options } = this
    for (const id of ids) {
      const key = keyOf(collection, id)
      if (locks.take(options, key)) continue
      if (!wait) throw this.#busy()
      const patience = new AbortController()
      const giveUp = (): void => patience.abort(options.signal.aborted ? options.signal.reason : this.#busy())
      const timer = setTimeout(giveUp, options.lockWaitMs)
      options.signal.addEventListener('abort', giveUp)
      try {
        options.signal.throwIfAborted()
        await locks.await(options, key, patience.signal)
      } finally {
        clearTimeout(timer)
        options.signal.removeEventListener('abort', giveUp)
      }
    }
  }

  #busy(): Error {
    return this.server.error('CONFLICT', 'a document is locked by another transaction')
  }
}

function* chunks<T>(items: readonly T[]): Iterable<T[]> {
  for (let at = 0; at < items.length; at += idsPerCommand) yield items.slice(at, at + idsPerCommand)
}
