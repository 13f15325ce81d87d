/** A global transaction's work at one MongoDB database. Its `DocumentStore` decides whether that is transactional. */
import { hasCode, ignore } from '../../../src/runtime/index.ts'
import type {
  Branch,
  Column,
  Image,
  Journal,
  Statement,
  TableInfo,
  UndoObstacle,
  Write,
  Written,
} from '../../../src/source/index.ts'
import type { Params, Row } from '../../../src/values/index.ts'
import type { Doc } from '../bson/document.ts'
import { collectBatches } from '../driver/client.ts'
import { duplicateKey, serverCodeOf, translate } from '../driver/errors.ts'
import type { MongoServer } from '../driver/server.ts'
import { type Collection, collectionOf } from '../introspection/collection.ts'
import { assertCurrent } from '../introspection/describe.ts'
import type { MongoStatement } from '../query/statement.ts'
import { markerCommand, ticketCommand } from '../recovery.ts'
import { type DocumentStore, searchFor } from './store.ts'
import { DocumentRestorer } from './undo.ts'
import { DocumentWriter } from './writer.ts'

export class MongoBranch implements Branch {
  /** A session takes one command at a time. */
  #turn: Promise<unknown> = Promise.resolve()
  #failure: { readonly error: unknown } | undefined
  #ended = false
  readonly #writer: DocumentWriter
  readonly #restorer: DocumentRestorer

  constructor(
    readonly server: MongoServer,
    readonly store: DocumentStore,
  ) {
    this.#writer = new DocumentWriter(server, store)
    this.#restorer = new DocumentRestorer(server, store)
  }

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    const { select, layout, run } = statement as MongoStatement
    const { from, where, output, lock } = select
    return this.#inTurn(async () => {
      signal?.throwIfAborted()
      const collection = collectionOf(from)
      if (!lock || this.#refusal(collection))
        return collectBatches(run(await this.store.fetcher(lock !== undefined), params))
      const find = (): Promise<Doc[]> => this.store.find(collection, searchFor(from, where, params), lock.wait)
      const docs = await this.#verified(collection, find)
      const rows = docs.flatMap((doc) => layout.rowsOf(doc, from.unnest))
      return rows.filter(layout.test(where, params)).map(layout.picker(output as readonly Column[]))
    })
  }

  /** Yields one batch, since a cursor would not survive the renewal of its transaction. */
  async *stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    yield await this.read(statement, params, signal)
  }

  write(write: Write, journal?: Journal): Promise<Written> {
    return this.#inTurn(() =>
      this.#verified(collectionOf(write.table), async () => {
        this.#writable(write.table.info)
        return this.#writer.write(write, journal)
      }),
    )
  }

  image(table: TableInfo, identity: Image): Promise<Image | null> {
    return this.#inTurn(() => this.#restorer.image(table as Collection, identity))
  }

  swap(table: TableInfo, expected: Image | null, next: Image | null): Promise<boolean> {
    return this.#inTurn(() => this.#restorer.swap(this.#writable(table), expected, next))
  }

  checkUndo(): Promise<UndoObstacle | undefined> {
    return this.#inTurn(() => this.#writer.checkUndo())
  }

  mark(key: string, note?: string): Promise<void> {
    return this.#inTurn(() =>
      this.store.keep(markerCommand({ key, outcome: 'committed', note: note ?? null })).catch((error: unknown) => {
        if (serverCodeOf(error) !== duplicateKey) throw error
        throw this.server.error('CONFLICT', 'recovery has already settled this transaction', error)
      }),
    )
  }

  takeTicket(): Promise<void> {
    return this.#inTurn(() => this.store.keep(ticketCommand))
  }

  prepare(): Promise<void> {
    return this.#inTurn(() => Promise.reject(this.server.error('SOURCE_ERROR', 'MongoDB cannot prepare a transaction')))
  }

  async commit(): Promise<void> {
    try {
      await this.#inTurn(() => {
        this.#ended = true
        return this.store.commit()
      })
    } finally {
      await this.rollback()
    }
  }

  async rollback(): Promise<void> {
    await this.#turn
    if (this.#ended) return
    this.#ended = true
    await this.store.rollback()
  }

  abandon(): void {
    void this.rollback()
  }

  #inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(async () => {
      // After a failure the server would answer as if a retry could help, so the first error stands.
      if (this.#failure) throw this.#failure.error
      if (this.#ended) throw this.server.error('SOURCE_ERROR', 'the transaction has ended')
      try {
        return await step()
      } catch (error) {
        this.#failure = { error: error instanceof RangeError ? translate(this.server.options.name, error) : error }
        throw this.#failure.error
      }
    })
    this.#turn = result.catch(ignore)
    return result
  }

  /** Why the collection can be neither written nor locked, if so. */
  #refusal({ name, view, outsideTransactions, definition }: Collection): string | undefined {
    if (this.server.options.readOnly) return 'it is read-only'
    if (view) return `${name.table} is a view`
    if (definition.shardKey === 'unknown')
      return `learning the shard key of ${name.table} takes the actions insert and update`
    return outsideTransactions ? `${name.table} is capped, and no transaction can write a capped collection` : undefined
  }

  #writable(table: TableInfo): Collection {
    const refusal = this.#refusal(table as Collection)
    if (refusal) throw this.server.error('READ_ONLY', refusal)
    return table as Collection
  }

  /**
   * Runs a step, and fails with `StaleDescription` if the collection is not as described. A transaction keeps DDL out
   * of a collection once it has used it, so the check follows the step. A standalone server's write is final, so there
   * the check comes first.
   */
  async #verified<T>(collection: Collection, step: () => Promise<T>): Promise<T> {
    const check = (): Promise<void> => assertCurrent(this.server, collection, this.store.signal)
    if (!collection.transactional) return check().then(step)
    const result = await step().catch(async (error: unknown) => {
      if (hasCode(error, 'SOURCE_ERROR', 'READ_ONLY', 'CONSTRAINT_VIOLATION')) await check()
      throw error
    })
    await this.store.verify(collection, check)
    return result
  }
}
