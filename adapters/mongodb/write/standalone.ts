import type { Document } from 'mongodb'
import { ignore } from '../../../src/runtime/index.ts'
import { type Doc, fingerprint, parseDocument } from '../bson/document.ts'
import { lostAnswer } from '../driver/errors.ts'
import type { MongoServer } from '../driver/server.ts'
import type { Collection } from '../introspection/collection.ts'
import type { PipelineRunner } from '../query/scan.ts'
import type { DocumentEdit } from './edits.ts'
import type { DocumentSearch, DocumentStore, EditGroup } from './store.ts'
import { commandFor, commandRuns, search, statementFor } from './store.ts'

/** Without transactions: each write compares and sets one document, and is final at once. */
export class StandaloneStore implements DocumentStore {
  constructor(
    readonly server: MongoServer,
    readonly signal: AbortSignal,
  ) {}

  async fetcher(): Promise<PipelineRunner> {
    return (pipeline) => this.server.work.aggregate(pipeline, { signal: this.signal })
  }

  find(_: Collection, wanted: DocumentSearch): Promise<Doc[]> {
    return search(this.server.work, wanted, { signal: this.signal })
  }

  async apply(
    collection: Collection,
    groups: readonly EditGroup[],
    done: (edits: readonly DocumentEdit[]) => void,
  ): Promise<EditGroup[]> {
    const edits = groups.flat()
    if (edits.every(({ before }) => !before)) {
      for (const run of commandRuns(edits)) await this.#send(collection, run, true, done)
      return []
    }
    // A reply tells how many documents matched, but not which, so each edit has its own command.
    const missed: EditGroup[] = []
    for (const [index, group] of groups.entries()) {
      if (this.signal.aborted) return [...missed, ...groups.slice(index)]
      for (const edit of group) {
        // Flushing the server's journal makes the writes before durable too.
        if (await this.#send(collection, [edit], group === groups.at(-1), done)) continue
        missed.push(group)
        break
      }
    }
    return missed
  }

  /** One command writes and reads back, so that another client's next write is not taken for a difference. */
  async restore(collection: Collection, edit: DocumentEdit, bypassDocumentValidation: boolean): Promise<boolean> {
    if (!edit.after) return this.#send(collection, [edit], true, ignore)
    const { q: query, u: update, ...options } = statementFor(collection, edit, true)
    const command = { findAndModify: collection.id, query, update, ...options, new: true, bypassDocumentValidation }
    const { value } = await this.#write(collection, command, true, { raw: true })
    const stored = value && parseDocument(value)
    if (!stored) return false
    if (fingerprint(stored) === fingerprint(edit.after)) return true
    await this.#send(collection, [{ before: stored, after: edit.before }], true, ignore)
    return false
  }

  verify(_: Collection, check: () => Promise<void>): Promise<void> {
    return check()
  }

  async #send(
    collection: Collection,
    run: DocumentEdit[],
    flush: boolean,
    done: (edits: readonly DocumentEdit[]) => void,
  ): Promise<boolean> {
    const reply = await this.#write(collection, commandFor(collection, run, true), flush)
    done(run.slice(0, reply.n))
    const failure = this.server.work.failureIn(reply)
    if (failure) throw failure
    return reply.n === run.length
  }

  /** It takes no signal: the answer to a write that was sent is awaited, so that its effect is known. */
  async #write(collection: Collection, command: Document, flush: boolean, options?: { raw: true }): Promise<Document> {
    const writeConcern = flush ? await this.server.durably() : { w: 1 }
    return this.server.work.command({ ...command, writeConcern }, options).catch((error: unknown) => {
      if (!lostAnswer(error)) throw error
      throw this.server.error('OUTCOME_UNKNOWN', `the answer to a write to ${collection.name.table} was lost`, error)
    })
  }

  async keep(command: Document): Promise<void> {
    await this.server.work.write({ ...command, writeConcern: await this.server.durably() })
  }

  async commit(): Promise<void> {}

  async rollback(): Promise<void> {}
}
