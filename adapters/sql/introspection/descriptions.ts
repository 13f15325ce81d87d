/**
 * Describes tables together with those that their foreign keys cascade to, and tells when a description is out of date.
 *
 * A description carries a fingerprint of the catalog, taken before the table was read and compared again afterwards. So
 * it never mixes two states of a table, and any later change shows as another fingerprint.
 */

import { must } from '../../../src/runtime/errors.ts'
import { StaleDescription, type TableName } from '../../../src/source/table.ts'
import type { Referrer, RunSql, SqlCompiler, SqlTable } from '../compiler/contract.ts'
import { lastOf, type Send, type SqlResult } from '../driver/connection.ts'
import { tolerating } from '../driver/failures.ts'
import type { DatabaseServer } from '../driver/server.ts'

/** How often describing starts over on a table that is being altered. */
const roundsMax = 5

export const hasCascade = ({ onDelete, onUpdate }: Referrer): boolean => onDelete !== 'none' || onUpdate !== 'none'

export const nameKey = ({ schema, table }: TableName): string => `${schema ?? ''}\0${table}`

/** The rows of a guard, whatever their order. MySQL shows a table's counter there, which moves with every insert. */
export const guardAnswerOf = ({ rows }: SqlResult): string =>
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

  /** `send` is given where only a branch's own connection is sure to be let into the catalog. */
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
    const now = new Map([...names.keys()].map((key, at) => [key, fingerprints[at]]))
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
  return columns.every((name, at) => equalityOf(child, name) === equalityOf(parent, targetColumns[at]))
}
