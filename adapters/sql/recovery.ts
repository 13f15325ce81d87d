/**
 * Recovery at a SQL source: finishes prepared branches, ends the sessions of former coordinators, and keeps two tables.
 *
 * `entente_markers` has a row for each commit whose outcome recovery may have to look up. `entente_ticket` has one row,
 * which serializable branches update to force a conflict.
 */

import type { Knex } from 'knex'
import { chunksOf, ignore, must } from '../../src/runtime/index.ts'
import { BranchesHidden, type Identity, type Marker, type Recovery } from '../../src/source/index.ts'
import type { RawRow } from './compiler/contract.ts'
import type { InsertNode, SqlNode, UpdateNode } from './compiler/sql-node.ts'
import { fragment, noCast, parameter, parameterRows, separated } from './compiler/sql-node.ts'
import { lastOf, plain, plainRequest, tolerating } from './driver/connection.ts'
import { BranchAccessDenied, type BranchOutcome } from './driver/driver.ts'
import type { DatabaseServer } from './driver/server.ts'

const keysPerStatement = 500
/** A server takes a moment to notice that the session which prepared a branch has gone. */
const handoverMs = 250

const markersTable = 'entente_markers'
const ticketTable = 'entente_ticket'
const markerColumns = ['marker', 'outcome', 'note']

export const markerInsert = ({ key, outcome, note }: Marker): InsertNode => ({
  kind: 'insert',
  table: markersTable,
  columns: markerColumns,
  values: parameterRows([noCast, noCast, noCast], [[key, outcome, note]]),
})

export const ticketUpdate: UpdateNode = {
  kind: 'update',
  table: ticketTable,
  assignments: [['ticket', 'ticket + 1']],
  where: 'id = 1',
}

const ticketInsert: InsertNode = {
  kind: 'insert',
  table: ticketTable,
  columns: ['id', 'ticket'],
  values: '(1, 0)',
  skipDuplicatesOf: 'id',
}

export class SqlRecovery implements Recovery {
  readonly namesLate: boolean
  readonly #server: DatabaseServer

  constructor(server: DatabaseServer) {
    this.#server = server
    this.namesLate = server.driver.twoPhase?.namesLate ?? false
  }

  identify(identity: Identity): void {
    this.#server.identify(identity)
  }

  async endOlderSessions(): Promise<void> {
    const { driver, identity, recover } = this.#server
    const { sessions } = driver
    if (!sessions || !identity) return
    await this.#server.until(
      () => sessions.endOlder(recover, identity),
      "a former coordinator's sessions have not ended",
    )
  }

  async endSession(ownerOrBranch: string): Promise<void> {
    const orphan = this.#server.orphans.get(ownerOrBranch)
    if (orphan) await this.#server.terminate(orphan)
  }

  async serverId(): Promise<string | null> {
    return (await this.#server.driver.twoPhase?.serverId(this.#server.recover)) ?? null
  }

  async prepared(): Promise<string[]> {
    return (await this.#server.driver.twoPhase?.list(this.#server.recover).catch(this.#explain)) ?? []
  }

  async finish(name: string, outcome: BranchOutcome): Promise<void> {
    const server = this.#server
    const { twoPhase } = server.driver
    if (!twoPhase) return
    // While its session lives, the branch may be about to be prepared, or not yet be free for others to finish.
    await this.endSession(name)
    const complaint = `another session holds the prepared branch ${name}`
    await server.until(() => twoPhase.finish(server.recover, name, outcome), complaint, handoverMs).catch(this.#explain)
  }

  refusedToPrepare(error: unknown): boolean {
    return this.#server.driver.twoPhase?.isRefusal(error) ?? false
  }

  /** Existing tables are left alone, so an administrator can create them for a user who may not. */
  async install(): Promise<void> {
    const { driver, options, recover } = this.#server
    if (options.readOnly) throw this.#server.error('READ_ONLY', 'it is read-only')
    const { keyType, noteType } = driver.bookkeeping
    // Keys are declared inline: `primary()` would give the constraint a name that a renamed table may still hold.
    await this.#ensureTable(markersTable, (table) => {
      table.specificType('marker', `${keyType} primary key`)
      table.string('outcome', 9).notNullable()
      table.specificType('note', noteType)
    })
    const ticketRows = await this.#ensureTable(ticketTable, (table) => {
      table.specificType('id', 'integer primary key')
      table.bigInteger('ticket').notNullable()
    })
    if (ticketRows === 0) await recover([plainRequest(driver.compiler, ticketInsert)])
  }

  /**
   * Inserts an `aborted` marker. That waits for any branch which has inserted the same key, so only one outcome wins.
   */
  async settle(key: string): Promise<Marker> {
    await this.#run({ ...markerInsert({ key, outcome: 'aborted', note: null }), skipDuplicatesOf: 'marker' })
    const [marker] = await this.#find(fragment`marker = ${parameter(key)}`)
    return marker ?? this.settle(key)
  }

  markers(prefix: string): Promise<Marker[]> {
    const where = fragment`substr(marker, 1, ${String([...prefix].length)}) = ${parameter(prefix)}`
    return this.#find(where).catch(tolerating([], 'BAD_CONFIG'))
  }

  async forget(keys: readonly string[]): Promise<void> {
    for (const chunk of chunksOf(keys, keysPerStatement)) {
      const where = fragment`marker in (${separated(chunk.map((key) => parameter(key)))})`
      await this.#run({ kind: 'delete', table: markersTable, where }).catch(tolerating([], 'BAD_CONFIG'))
    }
  }

  readonly #explain = (error: unknown): never => {
    throw error instanceof BranchAccessDenied ? new BranchesHidden(this.#server.options.name, error.message) : error
  }

  /** Creates the table unless it exists. Returns 1 if it has rows, else 0. */
  async #ensureTable(table: string, define: (columns: Knex.CreateTableBuilder) => void): Promise<number> {
    const { driver, recover } = this.#server
    const anyRow = plainRequest(driver.compiler, { kind: 'select', columns: ['1'], from: table, limit: '1' })
    const probe = async (): Promise<number> => lastOf(await recover([anyRow])).rows.length
    const found = await probe().catch(tolerating(undefined, 'BAD_CONFIG', 'SOURCE_ERROR'))
    if (found !== undefined) return found
    const { knexClient, tableOptions } = driver.bookkeeping
    // knex only writes the text. It warns that `if not exists` does not cover later `alter` statements; there are none.
    const { default: knex } = await import('knex')
    const { schema } = knex({ client: knexClient, useNullAsDefault: true, log: { warn: ignore } })
    const creation = plain(schema.createTableIfNotExists(table, define).toQuery() + tableOptions)
    // If two processes create it at the same moment, one of them may fail although the table then exists.
    return recover([creation]).then(probe, (error: unknown) => probe().catch(() => Promise.reject(error)))
  }

  async #find(where: SqlNode): Promise<Marker[]> {
    const rows = await this.#run({
      kind: 'select',
      columns: markerColumns,
      from: markersTable,
      where,
      orderBy: ['marker'],
    })
    return rows.map(markerOf)
  }

  /** Recovery's statements are too rare to keep prepared. */
  async #run(statement: SqlNode): Promise<RawRow[]> {
    const { driver, recover } = this.#server
    return lastOf(await recover([driver.compiler.printer.print({ kind: 'single-use', node: statement })])).rows
  }
}

const markerOf = ([key, outcome, note]: RawRow): Marker => ({
  key: String(must(key)),
  outcome: outcome === 'committed' ? 'committed' : 'aborted',
  note: note === null ? null : String(note),
})
