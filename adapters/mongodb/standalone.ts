import type { Document } from 'mongodb'
import type { Collection } from './collection.ts'
import type { Doc } from './document.ts'
import type { Edit } from './edits.ts'
import { lostAnswer } from './errors.ts'
import type { Fetch } from './scan.ts'
import type { Server } from './server.ts'
import { commandFor, commandRuns, type Group, type Search, type Store, search } from './store.ts'

/** Without transactions: each write compares and sets one document, and is final at once. */
export class Standalone implements Store {
  constructor(
    readonly server: Server,
    readonly signal: AbortSignal,
  ) {}

  async fetcher(): Promise<Fetch> {
    return (pipeline) => this.server.work.aggregate(pipeline, { signal: this.signal })
  }

  find(_: Collection, wanted: Search): Promise<Doc[]> {
    return search(this.server.work, wanted, { signal: this.signal })
  }

  async apply(
    collection: Collection,
    groups: readonly Group[],
    done: (edits: readonly Edit[]) => void,
  ): Promise<Group[]> {
    const edits = groups.flat()
    if (edits.every(({ before }) => !before)) {
      for (const run of commandRuns(edits)) await this.#send(collection, run, true, done)
      return []
    }
    // An answer tells how many documents matched, not which, so each has a command of its own.
    const missed: Group[] = []
    for (const [at, group] of groups.entries()) {
      if (this.signal.aborted) return [...missed, ...groups.slice(at)]
      for (const edit of group) {
        // Flushing the server's journal makes the writes before durable too.
        if (await this.#send(collection, [edit], group === groups.at(-1), done)) continue
        missed.push(group)
        break
      }
    }
    return missed
  }

  /** It takes no signal: a write that was sent must be heard out, so that its effect is known. */
  async #send(
    collection: Collection,
    run: Edit[],
    flush: boolean,
    done: (edits: readonly Edit[]) => void,
  ): Promise<boolean> {
    const command = {
      ...commandFor(collection, run, true),
      writeConcern: flush ? await this.server.durably() : { w: 1 },
    }
    const reply = await this.server.work.command(command).catch((error: unknown) => {
      if (!lostAnswer(error)) throw error
      throw this.server.error('OUTCOME_UNKNOWN', `the answer to a write to ${collection.name.table} was lost`, error)
    })
    done(run.slice(0, reply.n))
    const failure = this.server.work.failureIn(reply)
    if (failure) throw failure
    return reply.n === run.length
  }

  async keep(command: Document): Promise<void> {
    await this.server.work.write({ ...command, writeConcern: await this.server.durably() })
  }

  async commit(): Promise<void> {}

  async rollback(): Promise<void> {}
}
