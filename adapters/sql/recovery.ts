/**
 * Prepared branches, the sessions of former coordinators, and Entente's own two tables:
 *
 *   entente_markers (marker, outcome, note)    a row for each commit that recovery may have to ask about
 *   entente_ticket (id, ticket)                one row
 */

import { chunksOf, must } from '../../src/runtime/index.ts'
import { BranchesHidden, type Identity, type Marker, type Recovery } from '../../src/source/index.ts'
import type { Parameter, RawRow } from './compiler/contract.ts'
import { lastOf, plain, runner, type SqlRequest, tolerating } from './driver/connection.ts'
import type { SqlDriver } from './driver/driver.ts'
import { BranchAccessDenied, type BranchOutcome } from './driver/driver.ts'
import type { DatabaseServer } from './driver/server.ts'

const keysPerStatement = 500
/** A server takes a moment to notice that the session which prepared a branch has gone. */
const handoverMs = 250

export function markerInsert({ placeholder }: SqlDriver, { key, outcome, note }: Marker): SqlRequest {
  const values = [1, 2, 3].map(placeholder).join(', ')
  return { sql: `insert into entente_markers (marker, outcome, note) values (${values})`, params: [key, outcome, note] }
}

export const ticketUpdate: SqlRequest = {
  sql: 'update entente_ticket set ticket = ticket + 1 where id = 1',
  params: [],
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

  /** Tables that are there are left alone, so that a user who may not create any can be given them. */
  async install(): Promise<void> {
    const { driver, options, recover } = this.#server
    if (options.readOnly) throw this.#server.error('READ_ONLY', 'it is read-only')
    const { keyType, noteType, unlessPresent } = driver.bookkeeping
    await this.#create(
      'entente_markers',
      `marker ${keyType} primary key, outcome varchar(9) not null, note ${noteType}`,
    )
    const tickets = await this.#create('entente_ticket', 'id integer primary key, ticket bigint not null')
    if (tickets === 0) await recover([plain(`insert into entente_ticket values (1, 0) ${unlessPresent('id')}`)])
  }

  /** The insert waits for a branch that has inserted the same key, and so for its outcome. */
  async settle(key: string): Promise<Marker> {
    const { driver, recover } = this.#server
    const { sql, params } = markerInsert(driver, { key, outcome: 'aborted', note: null })
    await recover([{ sql: `${sql} ${driver.bookkeeping.unlessPresent('marker')}`, params, once: true }])
    const [marker] = await this.#find(`marker = ${driver.placeholder(1)}`, key)
    return marker ?? this.settle(key)
  }

  markers(prefix: string): Promise<Marker[]> {
    const condition = `substr(marker, 1, ${[...prefix].length}) = ${this.#server.driver.placeholder(1)}`
    return this.#find(condition, prefix).catch(tolerating([], 'BAD_CONFIG'))
  }

  async forget(keys: readonly string[]): Promise<void> {
    const { driver, recover } = this.#server
    for (const params of chunksOf(keys, keysPerStatement)) {
      const list = params.map((_, index) => driver.placeholder(index + 1)).join(', ')
      const sql = `delete from entente_markers where marker in (${list})`
      await recover([{ sql, params, once: true }]).catch(tolerating([], 'BAD_CONFIG'))
    }
  }

  readonly #explain = (error: unknown): never => {
    throw error instanceof BranchAccessDenied ? new BranchesHidden(this.#server.options.name, error.message) : error
  }

  /** Answers 1 if the table has rows, else 0. */
  async #create(table: string, columns: string): Promise<number> {
    const { driver, recover } = this.#server
    const probe = async (): Promise<number> =>
      lastOf(await recover([plain(`select 1 from ${table} limit 1`)])).rows.length
    const found = await probe().catch(tolerating(undefined, 'BAD_CONFIG', 'SOURCE_ERROR'))
    if (found !== undefined) return found
    const creation = plain(`create table if not exists ${table} (${columns})${driver.bookkeeping.tableOptions}`)
    // Of two that create it at the same moment, one may fail.
    return recover([creation]).then(probe, (error: unknown) => probe().catch(() => Promise.reject(error)))
  }

  async #find(condition: string, value: Parameter): Promise<Marker[]> {
    const sql = `select marker, outcome, note from entente_markers where ${condition} order by marker`
    return (await runner(this.#server.recover)(sql, [value])).map(markerOf)
  }
}

const markerOf = ([key, outcome, note]: RawRow): Marker => ({
  key: String(must(key)),
  outcome: outcome === 'committed' ? 'committed' : 'aborted',
  note: note === null ? null : String(note),
})
