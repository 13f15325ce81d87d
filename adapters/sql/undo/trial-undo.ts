/**
 * Tries an undo before the write commits: takes the changes back within a savepoint, reads the rows, and rolls back.
 *
 * A table may hold values that it would not accept again: a row from before a check was added, an orphan that was loaded
 * with foreign keys off, an invalid enum. The user may have the right to delete a row, and not to insert one. No catalog
 * lists all of that, but the engine itself can tell.
 */
import { chunksOf, entry, groupBy, must } from '../../../src/runtime/index.ts'
import type { Change, Image, UndoObstacle } from '../../../src/source/index.ts'
import type { Referrer, SqlCommand, SqlTable } from '../compiler/contract.ts'
import { alwaysFalse, conjunction, fragment, type SelectNode, type SqlNode, separated } from '../compiler/sql-node.ts'
import type { Send, SqlRequest, SqlResult } from '../driver/connection.ts'
import { countIn, plainRequest, rowsIn, tolerating } from '../driver/connection.ts'
import { isIndexed } from '../introspection/describe.ts'
import { nameKey } from '../introspection/descriptions.ts'
import { type BranchContext, StoredRows, valuesKey } from './stored-rows.ts'
import { constraintTiming, differing, insertOf, readsAs, referredTo, undoSavepoint, updateOf } from './swap.ts'

const commandsPerExchange = 1000

const refusals = ['CONSTRAINT_VIOLATION', 'BAD_INPUT', 'SOURCE_ERROR', 'READ_ONLY'] as const
const refused =
  'it would not accept an old row again, for a constraint that the row breaks or a privilege that is missing'
const inexact = 'an old row cannot be stored again exactly as it was'
const unseen = 'without the PROCESS privilege, a cascade into another database cannot be ruled out'
const keyless = 'a row has a null in its primary key'
const adopting = 'rows that were there before refer to a new row'
const cascading = 'taking a row back would cascade to rows that were there before'

/** `tables` are those that the branch wrote. */
export async function trialUndo(
  context: BranchContext,
  tables: readonly SqlTable[],
  changes: readonly Change[],
): Promise<UndoObstacle | undefined> {
  const byName = new Map<string, StoredRows>()
  for (const root of tables) {
    for (const table of [...root.cascadeTargets.values(), root]) {
      byName.set(nameKey(table.name), new StoredRows(context, table, root))
    }
  }
  const runs = runsOf(changes.toReversed(), ({ table }) => must(byName.get(nameKey(table))))
  const [first] = runs
  if (!first) return undefined
  const doubtful = runs.find(
    ({ rows, changes }) => rows.table.mayHideCascades && changes.some((one) => mayCascade(rows, one)),
  )
  if (doubtful) return { table: doubtful.rows.table.name, because: unseen }
  const unkeyed = runs.find(({ rows, changes }) => changes.some((one) => hasNullKey(rows, one)))
  if (unkeyed) return { table: unkeyed.rows.table.name, because: keyless }
  const trial = new UndoTrial(first.rows)
  const because = await trial.obstacleTo(runs).catch(tolerating(refused, ...refusals))
  await context.send(undoSavepoint(first.rows, 'rollback', 'release'))
  return because === undefined ? undefined : { table: trial.rows.table.name, because }
}

function runsOf(changes: readonly Change[], rowsOf: (change: Change) => StoredRows): ChangeRun[] {
  const runs: ChangeRun[] = []
  for (const change of changes) {
    const { before, after } = change
    if (before && after && differing(after, before).length === 0) continue
    const rows = rowsOf(change)
    const last = runs.at(-1)
    const model = last?.changes[0]
    if (last?.rows === rows && !model?.before === !before && !model?.after === !after) last.changes.push(change)
    else runs.push({ rows, changes: [change] })
  }
  return runs
}

const selectOne = (from: string, where: SqlNode): SelectNode => ({ kind: 'select', columns: ['1'], from, where })

const imagesAfter = (changes: readonly Change[]): Image[] => changes.flatMap(({ after }) => (after ? [after] : []))

/** Whether the change took a row away, or changed a column that a foreign key could refer to. */
function mayCascade({ table }: StoredRows, { before, after }: Change): boolean {
  if (!before || !after) return !after
  return differing(after, before).some((name) => isIndexed(table.indexes, name))
}

/** SQLite allows nulls in a primary key, in any number of rows, so such a key does not identify its row. */
const hasNullKey = ({ table }: StoredRows, { before, after }: Change): boolean =>
  table.identity.some((name) => before?.[name] === null || after?.[name] === null)

class UndoTrial {
  /** Commands are queued to be sent with the next read, which saves round trips. */
  #queued: SqlCommand[] = []
  #opening: SqlRequest[]
  /** The rows that the commands should have changed, less those that they did. */
  #unaccounted = 0
  /** By table and identity, the rows as the undo should leave them. */
  readonly #restored = new Map<string, { readonly rows: StoredRows; readonly images: Map<string, Image> }>()

  /** `rows` is the table that the trial is working on, which an obstacle is reported for. */
  constructor(public rows: StoredRows) {
    this.#opening = [...undoSavepoint(rows, 'create'), ...constraintTiming(rows, true)]
  }

  async obstacleTo(all: readonly ChangeRun[]): Promise<string | undefined> {
    const left = insertsToLeave(all)
    const runs = left ? all.filter((run) => !isInsert(run)) : all
    for (const run of runs) {
      if (run.rows.table.id !== this.rows.table.id) await this.#send([])
      this.rows = run.rows
      if (await this.#cascades(run)) return cascading
      this.#takeBack(run)
    }
    for (const { rows, images } of [...this.#restored.values()].reverse()) {
      const restored = [...images.values()]
      const exact = await readsAs(rows, restored, this.#send)
      if (exact && !(rows.table.defersKeys && (await this.#hasOrphan(rows, restored)))) continue
      this.rows = rows
      return exact ? refused : inexact
    }
    if (left && (await this.#adopts(left))) return adopting
    for (const run of runs) {
      if (!(await this.#leavesOrphan(run))) continue
      this.rows = run.rows
      return adopting
    }
    await this.#send(constraintTiming(this.rows, false))
    return this.#unaccounted === 0 ? undefined : inexact
  }

  async #adopts(inserted: Inserted): Promise<boolean> {
    for (const parent of inserted.values()) {
      this.rows = parent.rows
      if (await isReferredToByOlder(inserted, parent, this.#send)) return true
    }
    return false
  }

  async #cascades({ rows, changes }: ChangeRun): Promise<boolean> {
    if (!changes[0]?.before) return referredTo(rows, imagesAfter(changes), undefined, this.#send)
    const changedIn = ({ before, after }: Change): string[] => (before && after ? differing(after, before) : [])
    for (const alike of groupBy(changes, (change) => changedIn(change).join('\0')).values()) {
      if (await referredTo(rows, imagesAfter(alike), changedIn(must(alike[0])), this.#send)) return true
    }
    return false
  }

  #takeBack({ rows, changes }: ChangeRun): void {
    const { images } = entry(this.#restored, rows.table.id, () => ({ rows, images: new Map() }))
    // Inserted rows go in a few statements, unless they refer to each other and so must go in their order.
    const atOnce = !changes[0]?.before && !rows.table.referrers.some(({ id }) => id === rows.table.id)
    if (atOnce) for (const command of rows.deletesOf(imagesAfter(changes))) this.#queued.push(command)
    for (const { before, after } of changes) {
      if (after) images.delete(rows.keyOf(after))
      if (before) images.set(rows.keyOf(before), before)
      if (before) this.#queued.push(after ? updateOf(rows, after, before) : insertOf(rows, before))
      else if (!atOnce) this.#queued.push(rows.deleteOf(must(after)))
    }
    this.#unaccounted += changes.length
  }

  /** For foreign keys that only the commit would check. */
  async #hasOrphan(rows: StoredRows, images: readonly Image[]): Promise<boolean> {
    const { quote } = rows.context.server.driver.compiler
    const lookups = rows.table.foreignKeys.flatMap(({ columns, target, targetColumns }) => {
      const referring = images.filter((image) => columns.every((name) => (image[name] ?? null) !== null))
      const distinct = new Map(referring.map((image) => [valuesKey(image, columns), image]))
      return [...distinct.values()].map((image): SqlCommand => {
        const equal = columns.map(
          (name, index) => fragment`${quote(must(targetColumns[index]))} = ${rows.parameterFor(name, image)}`,
        )
        return rows.print({ ...selectOne(quote(target.table), separated(equal, ' and ')), limit: '1' })
      })
    })
    return rowsIn(await this.#send(lookups)).length < lookups.length
  }

  /** Whether a key that the undo has taken away is still referred to, where only the commit would check that. */
  async #leavesOrphan({ rows, changes }: ChangeRun): Promise<boolean> {
    const { quote } = rows.context.server.driver.compiler
    // An engine that can be told when to check its constraints finds this by itself.
    const deferred =
      constraintTiming(rows, false).length > 0 ? [] : rows.table.referrers.filter((key) => key.deferrable)
    const lookups = deferred.flatMap(({ table, columns, targetColumns }) => {
      const hasNewKey = ({ before, after }: Change): boolean =>
        !before || targetColumns.some((name) => before[name] !== after?.[name])
      return imagesAfter(changes.filter(hasNewKey)).map((image): SqlCommand => {
        const query = selectOne(rows.table.sql, rows.equal(targetColumns, image))
        const equal = columns.map(
          (name, index) => fragment`${quote(name)} = ${rows.parameterFor(must(targetColumns[index]), image)}`,
        )
        const where = conjunction({ kind: 'exists', negated: true, query }, ...equal)
        return rows.print({ ...selectOne(quote(table.table), where), limit: '1' })
      })
    })
    return lookups.length > 0 && rowsIn(await this.#send(lookups)).length > 0
  }

  readonly #send: Send = async (requests) => {
    const { send } = this.rows.context
    const exchanges = [...chunksOf(this.#queued, commandsPerExchange)]
    const last = exchanges.pop() ?? []
    this.#queued = []
    const exchange = async (commands: readonly SqlCommand[], more: readonly SqlRequest[]): Promise<SqlResult[]> => {
      const opening = this.#opening
      this.#opening = []
      const all = [...opening, ...commands, ...more]
      const results = all.length > 0 ? (await send(all)).slice(opening.length) : []
      this.#unaccounted -= countIn(results.slice(0, commands.length))
      return results.slice(commands.length)
    }
    for (const commands of exchanges) await exchange(commands, [])
    return exchange(last, requests)
  }
}

const rowsPerLookup = 500

/** Neighbouring changes to one table that are all inserts, all updates or all deletes. */
export interface ChangeRun {
  readonly rows: StoredRows
  readonly changes: Change[]
}

const isInsert = ({ changes }: ChangeRun): boolean => !changes[0]?.before

interface NewRows {
  readonly rows: StoredRows
  readonly images: Image[]
}

/** By the table's id. */
export type Inserted = ReadonlyMap<string, NewRows>

/**
 * The new rows, if the trial should check them by queries instead of deleting them. For each deleted row, an engine
 * scans every referring table whose foreign key has no index, which is too slow before every commit. `runs` are in the
 * order of the undo.
 */
function insertsToLeave(runs: readonly ChangeRun[]): Inserted | undefined {
  const inserted = new Map<string, NewRows>()
  for (const run of runs) {
    const { rows, changes } = run
    if (isInsert(run)) {
      const { images } = entry(inserted, rows.table.id, () => ({ rows, images: [] }))
      for (const { after } of changes) images.push(must(after))
    } else if (inserted.has(rows.table.id) || (inserted.size > 0 && changesReferredKey(run))) {
      // This step of the undo may need a new row to be gone: for its unique value, or because it refers to the key.
      return undefined
    }
  }
  const all = [...inserted.values()]
  const isSlow = all.some(({ rows }) => rows.table.referrers.some(({ indexed }) => !indexed))
  return isSlow && !all.some(mayFormCycle) ? inserted : undefined
}

function changesReferredKey({ rows, changes }: ChangeRun): boolean {
  const referred = rows.table.referrers.flatMap(({ targetColumns }) => targetColumns)
  return changes.some(
    ({ before, after }) => before && after && differing(after, before).some((name) => referred.includes(name)),
  )
}

/** Whether a new row may refer to a later one. Only deleting them shows whether the undo's order works then. */
function mayFormCycle({ rows: { table }, images }: NewRows): boolean {
  return table.referrers.some(({ id, columns, targetColumns, deferrable }) => {
    if (deferrable || id !== table.id) return deferrable
    const keys = new Set(images.map((image) => valuesKey(image, targetColumns)))
    return images.some((image) => keys.has(valuesKey(image, columns)))
  })
}

/** Whether older rows refer to the table's new ones. It fails where a delete would, as for a missing privilege. */
async function isReferredToByOlder(inserted: Inserted, parent: NewRows, send: Send): Promise<boolean> {
  const { table, context } = parent.rows
  await send([plainRequest(context.server.driver.compiler, { kind: 'delete', table: table.sql, where: alwaysFalse })])
  for (const referrer of table.referrers.filter(({ validated }) => !validated)) {
    const own = inserted.get(referrer.id)
    const child = own && new StoredRows(own.rows.context, own.rows.table, own.rows.table, true)
    const lookups = Array.from(chunksOf(parent.images, rowsPerLookup), (some) =>
      referringTo(parent.rows, some, referrer, child?.output),
    )
    const ownKeys = new Set(own?.images.map(own.rows.keyOf))
    if (rowsIn(await send(lookups)).some((row) => !child || !ownKeys.has(child.keyOf(child.imageOf(row))))) return true
  }
  return false
}

/** Selects `output` of the rows that refer to these parents. Without it, only whether there is one. */
function referringTo(
  rows: StoredRows,
  parents: readonly Image[],
  referrer: Referrer,
  output?: readonly string[],
): SqlCommand {
  const { quote } = rows.context.server.driver.compiler
  const { table, columns, targetColumns } = referrer
  const tuples = parents.map(
    (image) => fragment`(${separated(targetColumns.map((name) => rows.parameterFor(name, image)))})`,
  )
  const targets = targetColumns.map(quote)
  // The values are selected from the parent's columns, so that SQLite compares them with the foreign key's affinity.
  const keys = {
    ...selectOne(rows.table.sql, fragment`(${separated(targets)}) in (${separated(tuples)})`),
    columns: targets,
  }
  const from = table.schema === undefined ? quote(table.table) : `${quote(table.schema)}.${quote(table.table)}`
  const select = selectOne(from, fragment`(${separated(columns.map(quote))}) in (${keys})`)
  return rows.print({ kind: 'single-use', node: output ? { ...select, columns: output } : { ...select, limit: '1' } })
}
