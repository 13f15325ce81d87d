/**
 * Keeps a branch from acting on a description that is out of date.
 *
 * A table's guard goes ahead of the branch's first statement on it, in the same round trip where the engine allows. It
 * locks the table's definition and reads it. What can change in spite of that lock, such as a new table that refers to
 * this one, matters only to an undo. That is compared by the full fingerprints, after the writes.
 */

import { perObject } from '../../../src/runtime/collections.ts'
import { must } from '../../../src/runtime/errors.ts'
import { StaleDescription } from '../../../src/source/table.ts'
import type { SqlCommand, SqlTable } from '../compiler/contract.ts'
import {
  lastOf,
  type RawRowSink,
  type Send,
  type SqlConnection,
  type SqlRequest,
  type SqlResult,
} from '../driver/connection.ts'
import type { DatabaseServer } from '../driver/server.ts'
import { guardAnswerOf, type TableDescriber } from './descriptions.ts'

/** For each connection and table: what the probe answered when the guard last passed. */
const probeAnswersOf = perObject((_: SqlConnection) => new WeakMap<SqlTable, unknown>())

export class DescriptionChecks {
  /** The tables whose guards have yet to be sent. */
  #pending: SqlTable[] = []
  /** By table, whether its guard ran within the transaction, so that the lock is still held. */
  readonly #guarded = new Map<SqlTable, boolean>()
  /** The tables whose fingerprints must be compared before the branch commits. */
  readonly #unverified = new Set<SqlTable>()
  readonly #verified = new Set<SqlTable>()

  constructor(
    private readonly server: DatabaseServer,
    private readonly tables: TableDescriber,
    private readonly connection: SqlConnection,
    private readonly serializable: boolean,
  ) {}

  /** Notes that the next statement uses the table. */
  use(table: SqlTable, inTransaction: boolean): void {
    const locked = this.#guarded.get(table)
    if (locked || locked === inTransaction) return
    this.#guarded.set(table, inTransaction)
    this.#pending.push(table)
    if (this.serializable && table.guard.readsSnapshot) this.#unverified.add(table)
  }

  /** Sends the requests after the pending guards, and answers with the results of the requests alone. */
  guarded(send: SqlConnection['send'], requests: readonly SqlRequest[], sink?: RawRowSink): Promise<SqlResult[]> {
    const [first] = this.#pending
    if (!first) return send(requests, sink)
    if (!first.guard.awaited) return this.#sendWithGuards(send, requests, sink)
    return this.#sendWithGuards(send, []).then((none) => (requests.length > 0 ? send(requests, sink) : none))
  }

  verifyBeforeCommit(table: SqlTable): void {
    this.#unverified.add(table)
  }

  /** Nothing to await if no table needs it. */
  verifyPending(send: Send): Promise<void> | undefined {
    if (this.#unverified.size === 0) return undefined
    const tables = [...this.#unverified]
    this.#unverified.clear()
    return this.verify(tables, send)
  }

  /** Takes the table's lock at once, and compares its full fingerprint unless that has been done under the lock. */
  async verifyOnce(table: SqlTable, send: Send): Promise<void> {
    if (this.#verified.has(table)) return
    if (this.#pending.length > 0) await send([])
    await this.verify([table], send)
    this.#verified.add(table)
  }

  /** Compares the full fingerprints. A server is asked on another connection, which no snapshot binds. */
  async verify(tables: readonly SqlTable[], send: Send): Promise<void> {
    const [outdated] = await this.tables.outdated(tables, true, this.server.driver.singleWriter ? send : undefined)
    if (outdated) throw this.#stale(outdated)
  }

  async #sendWithGuards(
    send: SqlConnection['send'],
    requests: readonly SqlRequest[],
    sink?: RawRowSink,
  ): Promise<SqlResult[]> {
    const probeAnswers = probeAnswersOf(this.connection)
    const ahead: SqlRequest[] = []
    const checks = this.#pending.map((table) => {
      const probe = this.#probeOf(table)
      const probeAt = probe && ahead.push(probe) - 1
      const guardAt = probe && probeAnswers.has(table) ? undefined : ahead.push(...table.guard.requests) - 1
      return { table, probeAt, guardAt }
    })
    this.#pending = []
    const results = await send([...ahead, ...requests], sink)
    for (const { table, probeAt, guardAt } of checks) {
      const probed = probeAt === undefined ? undefined : results[probeAt]?.rows[0]?.[0]
      if (guardAt === undefined && probed === probeAnswers.get(table)) continue
      // A probe also changes for harmless reasons, such as new statistics, so the guard decides.
      const answer = guardAt === undefined ? lastOf(await send(table.guard.requests)) : must(results[guardAt])
      if (guardAnswerOf(answer) !== table.guardAnswer) throw this.#stale(table)
      if (probed !== undefined) probeAnswers.set(table, probed)
    }
    return results.slice(ahead.length)
  }

  /** A guard that reads an old snapshot would vouch for a probe that has seen a later change. */
  #probeOf({ guard }: SqlTable): SqlCommand | undefined {
    return this.serializable || this.connection.keepsStatements === false ? undefined : guard.probe
  }

  #stale({ name }: SqlTable): StaleDescription {
    return new StaleDescription(this.server.options.name, name)
  }
}
