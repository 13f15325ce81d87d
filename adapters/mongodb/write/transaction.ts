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
import type { ClientSession, Document } from 'mongodb'
import { chunksOf, entry, hasCode, ignore, onAbort } from '../../../src/runtime/index.ts'
import type { BranchOptions } from '../../../src/source/index.ts'
import { type Doc, documentId, fingerprint } from '../bson/document.ts'
import type { DriverClient } from '../driver/client.ts'
import { invalidDocument, isTransient, serverCodeOf, translate, unauthorized, writeConflict } from '../driver/errors.ts'
import type { MongoServer } from '../driver/server.ts'
import type { Collection } from '../introspection/collection.ts'
import type { PipelineRunner } from '../query/scan.ts'
import { type DocumentEdit, documentKey } from './edits.ts'
import type { DocumentLocks } from './locks.ts'
import type { DocumentSearch, DocumentStore, EditGroup } from './store.ts'
import { byIds, commandFor, commandRuns, editedDocument, keyFilter, search } from './store.ts'

const touches = [{ $set: { _entente_lock: true } }, { $unset: { _entente_lock: true } }]
const idsPerCommand = 5000
const pauseMsMax = 50
/** With up to this many locked documents, searching them in memory is quicker than asking the server. */
const recalledMax = 32

/** Thrown to renew the transaction, as a write conflict does. */
const outdated = Symbol('outdated')

export class TransactionStore implements DocumentStore {
  readonly signal: AbortSignal
  readonly #within: { readonly session: ClientSession; readonly signal: AbortSignal }
  /** The steps so far, to repeat in a new transaction. */
  readonly #steps: (() => Promise<void>)[] = []
  /** What must be checked again after those steps, since DDL may have run between two transactions. */
  readonly #checks = new Map<Collection, () => Promise<void>>()
  /** The collections that the present transaction has used, and that were checked after that. */
  readonly #verified = new Set<Collection>()
  /** By collection and key, the locked documents as the branch has left them; null for one that it deleted. */
  readonly #locked = new Map<string, Map<string, Doc | null>>()
  #wrote = false
  /** Whether the server has fixed the snapshot. */
  #started = false
  #cutOff = false

  constructor(
    readonly server: MongoServer,
    readonly client: DriverClient,
    readonly session: ClientSession,
    readonly locks: DocumentLocks,
    readonly options: BranchOptions,
  ) {
    this.signal = options.signal
    this.#within = { session, signal: options.signal }
    this.#start()
  }

  async fetcher(latest: boolean): Promise<PipelineRunner> {
    if (latest && this.#started && this.#wrote) await this.#persist(true, async () => {}, true)
    // Until it has written, the branch sees the same from outside, and that is never out of date.
    const options = this.#wrote ? this.#within : { signal: this.options.signal }
    return (pipeline) => this.client.aggregate(pipeline, options)
  }

  async find(collection: Collection, wanted: DocumentSearch, wait: boolean): Promise<Doc[]> {
    const locked = this.#lockedIn(collection)
    const keyOf = (doc: Doc): string => documentKey(collection, doc)
    // A write mostly follows the read that locked its document.
    if (wanted.most && locked.size <= recalledMax) {
      const known = [...locked.values()].filter((doc) => doc !== null).filter(wanted.passes)
      if (known.length === wanted.most) return known
    }
    return this.#persist(wait, async () => {
      const mayBeOutdated = this.#started
      this.#started = true
      const docs = await search(this.client, wanted, this.#within)
      if (mayBeOutdated && docs.length !== wanted.most) await this.#checkLatest(collection, wanted, docs)
      const fresh = docs.filter((doc) => !locked.has(keyOf(doc)))
      if (fresh.length === 0) return docs
      await this.#queueFor(collection, fresh, wait)
      const touched = wanted.unlocked ? [] : fresh
      await this.#touch(collection, touched)
      this.#steps.push(async () => {
        await this.#checkUnchanged(collection, fresh)
        await this.#touch(collection, touched)
      })
      for (const doc of fresh) locked.set(keyOf(doc), doc)
      return docs
    })
  }

  /** Every document that is changed has been through `find`, and so is already locked. */
  async apply(
    collection: Collection,
    groups: readonly EditGroup[],
    done: (edits: readonly DocumentEdit[]) => void,
  ): Promise<EditGroup[]> {
    const edits = groups.flat()
    if (edits.length === 0) return []
    await this.#edit(collection, edits)
    done(edits)
    return []
  }

  async restore(collection: Collection, edit: DocumentEdit, bypassDocumentValidation: boolean): Promise<boolean> {
    const { before, after } = edit
    await this.#edit(collection, [edit], { bypassDocumentValidation })
    const key = documentKey(collection, editedDocument(edit))
    const pipeline = byIds(collection, [documentId(editedDocument(edit))])
    const passes = (doc: Doc): boolean => documentKey(collection, doc) === key
    const [stored = null] = await search(this.client, { pipeline, passes }, this.#within)
    if (fingerprint(stored) === fingerprint(after)) return true
    if (stored ?? before)
      await this.#edit(collection, [{ before: stored, after: before }], { bypassDocumentValidation })
    return false
  }

  async verify(collection: Collection, check: () => Promise<void>): Promise<void> {
    if (this.#verified.has(collection)) return
    await check()
    this.#verified.add(collection)
    this.#checks.set(collection, check)
  }

  async #edit(collection: Collection, edits: readonly DocumentEdit[], options?: Document): Promise<void> {
    await this.#queueFor(collection, edits.map(editedDocument), true)
    await this.#write(async () => {
      for (const run of commandRuns(edits)) {
        await this.client.write({ ...commandFor(collection, run, false), ...options }, this.#within)
      }
    })
    for (const edit of edits) this.#lockedIn(collection).set(documentKey(collection, editedDocument(edit)), edit.after)
  }

  keep(command: Document): Promise<void> {
    return this.#write(async () => void (await this.client.write(command, this.#within)))
  }

  async commit(): Promise<void> {
    // A transaction that only locked is aborted, which leaves no trace. That fails if the locks were lost meanwhile.
    if (!this.#wrote) return this.#abort()
    this.server.sessions.committing.add(this)
    try {
      await this.session.commitTransaction()
      this.#end(true)
    } catch (error) {
      const rolledBack = isTransient(error)
      this.#end(rolledBack)
      if (rolledBack) throw translate(this.server.options.name, error)
      throw this.server.error('OUTCOME_UNKNOWN', 'the answer to a commit was lost', error)
    }
  }

  rollback(): Promise<void> {
    return this.#abort().catch(ignore)
  }

  /**
   * The driver's own `abortTransaction` does not tell whether the server received it, so the command is sent directly.
   */
  async #abort(): Promise<void> {
    if (!this.#started) return this.#end(true)
    const { client, session } = this
    try {
      // A command that was cancelled may still run, and would hold up an abort.
      if (this.#cutOff) await this.server.sessions.abort(this)
      else await client.promptly({ abortTransaction: 1, writeConcern: { w: 1 } }, session)
      this.#end(true)
    } catch (error) {
      this.#end(!hasCode(error, 'SOURCE_UNAVAILABLE'))
      throw error
    }
  }

  #end(overAtServer: boolean): void {
    this.locks.release(this.options)
    const { sessions } = this.server
    void (overAtServer ? sessions.release(this) : sessions.reap(this))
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
        this.#cutOff = this.options.signal.aborted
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
    this.#verified.clear()
    for (const step of [...this.#steps, ...this.#checks.values()]) await step()
  }

  async #checkLatest(collection: Collection, wanted: DocumentSearch, seen: readonly Doc[]): Promise<void> {
    const keys = new Set(seen.map((doc) => documentKey(collection, doc)))
    for (const doc of await search(this.client, wanted, { signal: this.options.signal })) {
      const key = documentKey(collection, doc)
      if (!keys.has(key) && !this.#lockedIn(collection).has(key)) throw outdated
    }
  }

  async #checkUnchanged(collection: Collection, docs: readonly Doc[]): Promise<void> {
    for (const part of chunksOf(docs, idsPerCommand)) {
      const expected = new Set(part.map(fingerprint))
      const wanted = {
        pipeline: byIds(collection, part.map(documentId)),
        passes: (doc: Doc) => expected.has(fingerprint(doc)),
      }
      if ((await search(this.client, wanted, this.#within)).length === part.length) continue
      throw this.server.error('CONFLICT', `another client changed a document of ${collection.name.table} that was read`)
    }
  }

  /** A validator may refuse the scratch field, or a document that is older than the validator. */
  async #touch(collection: Collection, docs: readonly Doc[]): Promise<void> {
    const { name, validated } = collection
    const bypassDocumentValidation = validated && this.server.bypassesValidators
    try {
      for (const part of chunksOf(docs, idsPerCommand)) {
        const q = keyFilter(collection, part)
        const updates = touches.map((u) => ({ q, u, multi: true }))
        await this.client.write({ update: name.table, updates, bypassDocumentValidation }, this.#within)
      }
    } catch (error) {
      if (bypassDocumentValidation && serverCodeOf(error) === unauthorized) {
        this.server.bypassesValidators = false
        throw outdated
      }
      if (serverCodeOf(error) !== invalidDocument) throw error
      const cure = 'grant the action bypassDocumentValidation'
      throw this.server.error('SOURCE_ERROR', `the validator of ${name.table} refuses a lock; ${cure}`, error)
    }
  }

  #lockedIn(collection: Collection): Map<string, Doc | null> {
    return entry(this.#locked, collection.id, () => new Map())
  }

  async #queueFor(collection: Collection, docs: readonly Doc[], wait: boolean): Promise<void> {
    const { locks, options } = this
    for (const doc of docs) {
      const key = `${collection.id}\0${documentKey(collection, doc)}`
      if (locks.take(options, key)) continue
      if (!wait) throw this.#busy()
      const patience = new AbortController()
      const giveUp = (): void => patience.abort(options.signal.aborted ? options.signal.reason : this.#busy())
      const timer = setTimeout(giveUp, options.lockWaitMs)
      const stopListening = onAbort(options.signal, giveUp)
      try {
        options.signal.throwIfAborted()
        await locks.await(options, key, patience.signal)
      } finally {
        clearTimeout(timer)
        stopListening()
      }
    }
  }

  #busy(): Error {
    return this.server.error('CONFLICT', 'a document is locked by another transaction')
  }
}
