/**
 * Keeps table descriptions true. `TableDescriber` describes a table together with those that its foreign keys cascade
 * to, and `DescriptionChecks` keeps a branch from acting on a description that is out of date.
 *
 * A description carries a fingerprint of the catalog, taken before the table was read and compared again afterwards. So
 * it never mixes two states of a table, and any later change shows as another fingerprint.
 */

import { must, perObject } from '../../../src/runtime/index.ts'
import { StaleDescription, type TableName } from '../../../src/source/index.ts'
import type { Referrer, RunSql, SqlCommand, SqlCompiler, SqlTable } from '../compiler/contract.ts'
import type { RawRowSink, Send, SqlConnection, SqlRequest, SqlResult } from '../driver/connection.ts'
import { lastOf, tolerating } from '../driver/connection.ts'
import type { DatabaseServer } from '../driver/server.ts'

/** How often describing starts over on a table that is being altered. */
const roundsMax = 5

export const hasCascade = ({ onDelete, onUpdate }: Referrer): boolean => onDelete !== 'none' || onUpdate !== 'none'

export const nameKey = ({ schema, table }: TableName): string => `${schema ?? ''}\0${table}`

/** A guard's result, whatever the order of its rows, and without MySQL's counter, which every insert changes. */
const guardAnswerOf = ({ rows }: SqlResult): string =>
  rows
    .map((row) => row.join('\0').replace(/^(\) .*?) AUTO_INCREMENT=\d+/m, '$1'))
    .sort()
    .join('\0')

/** The catalog is asked every few seconds, so its statements stay prepared. */
const catalogRunner =
  ({ beforeCatalog }: SqlCompiler, send: Send): RunSql =>
  async (sql, params = []) =>
    lastOf(await send([...(beforeCatalog ? [beforeCatalog] : []), { sql, params }])).rows

export class TableDescriber {
  readonly #server: DatabaseServer
  readonly #send: Send
  readonly #run: RunSql
  /** Each table as it was last read, without its cascades. Many tables cascade to the same ones. */
  readonly #lastRead = new Map<string, SqlTable>()

  constructor(server: DatabaseServer, send: Send) {
    this.#server = server
    this.#send = send
    this.#run = catalogRunner(server.driver.compiler, send)
  }

  async describe(name: TableName): Promise<SqlTable> {
    for (let round = 0; round < roundsMax; round++) {
      const table = await this.#withCascades(await this.#read(name))
      const changed = await this.#changed([table], this.#run, false)
      if (changed.size === 0) return table
      for (const one of changed) this.#lastRead.delete(nameKey(one.name))
    }
    throw new StaleDescription(this.#server.options.name, name)
  }

  /** `send` is given where only the branch's own connection is sure not to be locked out of the catalog. */
  async outdated(tables: readonly SqlTable[], fresh: boolean, send?: Send): Promise<SqlTable[]> {
    const changed = await this.#changed(
      tables,
      send ? catalogRunner(this.#server.driver.compiler, send) : this.#run,
      fresh,
    )
    return tables.filter((table) => withTargets(table).some((one) => changed.has(one)))
  }

  /** Of the tables and their cascade targets, those whose fingerprints have changed. */
  async #changed(tables: readonly SqlTable[], run: RunSql, fresh: boolean): Promise<Set<SqlTable>> {
    const all = [...new Set(tables.flatMap(withTargets))]
    const names = new Map(all.map(({ name }) => [nameKey(name), name]))
    const fingerprints = await this.#server.driver.compiler.fingerprints(run, [...names.values()], fresh)
    const now = new Map([...names.keys()].map((key, index) => [key, fingerprints[index]]))
    return new Set(all.filter(({ name, fingerprint }) => now.get(nameKey(name)) !== fingerprint))
  }

  async #read(name: TableName): Promise<SqlTable> {
    const { driver, options } = this.#server
    const [fingerprint] = await driver.compiler.fingerprints(this.#run, [name], false)
    const own = await driver.compiler.describe(this.#run, name)
    const guard = own.guard.requests.map((request) => ({ ...request, once: true }))
    const guardAnswer = guardAnswerOf(lastOf(await this.#send(guard)))
    let table: SqlTable = { ...own, fingerprint: must(fingerprint), guardAnswer, cascadeTargets: new Map() }
    if (!options.readOnly && (await driver.hidesEffects?.(this.#send, table))) {
      table = opaque({ ...table, rewritesRows: true }, 'the server hides its triggers or foreign keys from this user')
    }
    this.#lastRead.set(nameKey(name), table)
    return table
  }

  /** A write can be captured only if the same holds for every table that it cascades to. */
  async #withCascades(root: SqlTable): Promise<SqlTable> {
    if (root.reaches === 'any') return root
    const cascadeTargets = new Map<string, SqlTable>()
    const parents = [root]
    let because = root.uncapturableBecause
    for (const parent of parents) {
      for (const referrer of parent.referrers.filter(hasCascade)) {
        const isNew = !cascadeTargets.has(referrer.id)
        const child = cascadeTargets.get(referrer.id) ?? (referrer.id === root.id ? root : await this.#child(referrer))
        const prefix = `it cascades to ${referrer.table.table}, and`
        if (!child) return opaque({ ...root, cascadeTargets }, `${prefix} this user cannot see that`)
        cascadeTargets.set(referrer.id, child)
        if (child.reaches === 'any')
          return opaque({ ...root, cascadeTargets }, `${prefix} ${child.uncapturableBecause}`)
        if (!child.capturable) because ??= `${prefix} ${child.uncapturableBecause}`
        if (!comparesAlike(parent, referrer, child)) because ??= `${prefix} that key's columns compare by other rules`
        if (isNew && child !== root) parents.push(child)
      }
    }
    const reaches = [...cascadeTargets.keys()]
    return { ...root, cascadeTargets, reaches, capturable: because === undefined, uncapturableBecause: because }
  }

  async #child({ table: name }: Referrer): Promise<SqlTable | undefined> {
    return (
      this.#lastRead.get(nameKey(name)) ?? this.#read(name).catch(tolerating(undefined, 'BAD_CONFIG', 'SOURCE_ERROR'))
    )
  }
}

const withTargets = (table: SqlTable): SqlTable[] => [table, ...table.cascadeTargets.values()]

/** A table whose writes may change anything at its source. */
const opaque = (table: SqlTable, because: string): SqlTable => ({
  ...table,
  capturable: false,
  uncapturableBecause: table.uncapturableBecause ?? because,
  reaches: 'any',
})

/** The engine finds the rows of a cascade by the parent's rules of equality, and a capture by the child's. */
function comparesAlike(parent: SqlTable, { columns, targetColumns }: Referrer, child: SqlTable): boolean {
  const equalityOf = (table: SqlTable, name: string | undefined): string | undefined =>
    table.columns.find((column) => column.name === name)?.equality
  return columns.every((name, index) => equalityOf(child, name) === equalityOf(parent, targetColumns[index]))
}

/** For each connection and table: what the probe answered when the guard last passed. */
const probeAnswersOf = perObject((_: SqlConnection) => new WeakMap<SqlTable, unknown>())

/**
 * A table's guard is sent before the branch's first statement on it, in the same round trip where the engine allows. It
 * locks the table's definition and reads it. What can change in spite of that lock, such as a new table that refers to
 * this one, matters only to an undo, and is checked by comparing full fingerprints after the writes.
 */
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

  /** Sends the requests after the pending guards, and returns the results of the requests alone. */
  guarded(send: SqlConnection['send'], requests: readonly SqlRequest[], sink?: RawRowSink): Promise<SqlResult[]> {
    const [first] = this.#pending
    if (!first) return send(requests, sink)
    if (!first.guard.awaited) return this.#sendWithGuards(send, requests, sink)
    return this.#sendWithGuards(send, []).then((none) => (requests.length > 0 ? send(requests, sink) : none))
  }

  verifyBeforeCommit(table: SqlTable): void {
    this.#unverified.add(table)
  }

  /** Returns `undefined` if no table needs to be verified. */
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

  /** A guard that reads an old snapshot must not confirm a probe, which may have seen a later change. */
  #probeOf({ guard }: SqlTable): SqlCommand | undefined {
    return this.serializable || this.connection.keepsStatements === false ? undefined : guard.probe
  }

  #stale({ name }: SqlTable): StaleDescription {
    return new StaleDescription(this.server.options.name, name)
  }
}
