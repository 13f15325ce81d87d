/**
 * Takes one source's changes back, from the last to the first.
 *
 * The changes are first sorted into the history of each row. A row is rewound only if every column that the transaction
 * wrote is still as it left it; the other columns keep whatever a local application has put there. Any other row is
 * left alone and reported. A value that is back where it began counts as a later write too: it may be our debit
 * followed by someone's equal credit.
 */
import { hasCode, must } from '../../runtime/index.ts'
import type { Change, Image, TableName } from '../../source/index.ts'
import type { UndoConflict } from '../log/entries.ts'

/** One source's rows, as `Branch.image` and `Branch.swap` reach them. */
export interface RowImages {
  image(table: TableName, identity: Image): Promise<Image | null>
  swap(table: TableName, expected: Image | null, next: Image | null, deferring?: boolean): Promise<boolean>
}

export interface Undoable {
  readonly changes: readonly Change[]
  /** Further changes that were intended, and may or may not have happened. */
  readonly unsure: readonly Change[]
  /** An earlier undo, outside any transaction, may have done a part of the work. */
  readonly undoing: boolean
}

interface History {
  readonly changes: Change[]
  /** How many of them are known to have happened. */
  sure: number
}

/** A row's state during one pass: how many of its changes are in force, or that someone else has changed it. */
interface RowState {
  readonly inForce: number | 'conflict'
  readonly row: Image | null
}

export class RestartUndo extends Error {}

export class Compensator {
  readonly #steps: { readonly history: History; readonly index: number }[] = []
  readonly #refused = new Set<History>()
  /**
   * Rows may pass through states that a deferrable constraint forbids, as when two unique values were exchanged. So
   * such constraints first wait for the commit. If that fails, they are checked at each row, to find the one at fault.
   */
  #deferring = true

  constructor(
    private readonly source: string,
    private readonly writes: Undoable,
  ) {
    const byPlace = new Map<string, History>()
    for (const [position, change] of [...writes.changes, ...writes.unsure].entries()) {
      const from = rowPlaceOf(change, must(change.before ?? change.after))
      const history = byPlace.get(from) ?? { changes: [], sure: 0 }
      byPlace.delete(from)
      byPlace.set(change.after ? rowPlaceOf(change, change.after) : from, history)
      if (position < writes.changes.length) history.sure++
      this.#steps.push({ history, index: history.changes.push(change) - 1 })
    }
  }

  /**
   * Returns the rows that it left alone. If it throws `RestartUndo`, the branch must roll back, and the next run leaves
   * more rows alone. `atomic`: the branch can take a run back, so no row need stay halfway through its history.
   */
  async run(rows: RowImages, atomic: boolean): Promise<UndoConflict[]> {
    const states = new Map<History, RowState>()
    const refusedBefore = this.#refused.size
    for (const { history, index } of this.#steps.toReversed()) {
      let state = states.get(history) ?? (await this.#locate(rows, history))
      if (state.inForce === index + 1) {
        state = await this.#stepBack(rows, history, index, state.row)
        if (atomic && state.inForce === 'conflict' && states.has(history)) this.#refused.add(history)
      }
      states.set(history, state)
    }
    if (this.#refused.size > refusedBefore) throw new RestartUndo()
    return [...states].flatMap(([{ changes }, { inForce, row }]) => {
      if (inForce !== 'conflict') return []
      const { table, identity, before } = must(changes[0])
      return { source: this.source, table, identity, before, written: must(changes.at(-1)).after, found: row }
    })
  }

  /** Whether a row was written more than once, so that its undo passes through the versions between. */
  get hasIntermediateVersions(): boolean {
    return this.#steps.some(({ index }) => index > 0)
  }

  /** For when the source refuses the result as a whole. False if nothing is left to try. */
  refuseAll(): boolean {
    if (this.#deferring) {
      this.#deferring = false
      return true
    }
    const refusedBefore = this.#refused.size
    for (const { history } of this.#steps) this.#refused.add(history)
    return this.#refused.size > refusedBefore
  }

  async #locate(rows: RowImages, history: History): Promise<RowState> {
    const { changes } = history
    const last = must(changes.at(-1))
    const look = (image: Image | null): Promise<Image | null> =>
      rows.image(last.table, pickColumns(must(image), last.identity))
    const latest = await look(last.after ?? last.before)
    if (this.#refused.has(history)) return { inForce: 'conflict', row: latest }
    const columns = columnsWritten(history)
    if (agree(latest, outcomeOf(history, changes.length - 1, latest), columns)) {
      return { inForce: changes.length, row: latest }
    }
    for (let inForce = changes.length - 1; inForce >= (this.writes.undoing ? 0 : history.sure); inForce--) {
      const { before, after } = must(changes[inForce])
      const row = await look(before ?? after)
      if (agree(row, before, columns)) return { inForce, row }
    }
    return { inForce: 'conflict', row: latest }
  }

  async #stepBack(rows: RowImages, history: History, index: number, row: Image | null): Promise<RowState> {
    const { table, identity, before, volatile } = must(history.changes[index])
    const after = outcomeOf(history, index, row)
    const columns = before && after ? differingColumns(before, after).filter((name) => !volatile.includes(name)) : 'all'
    if (!agree(row, after, columns)) return { inForce: 'conflict', row }
    // A time stamp goes back only on a row that nobody else has touched.
    const next =
      row && before && columns !== 'all' && !agree(row, after, 'all') ? overlay(row, before, columns) : before
    if (agree(row, next, 'all')) return { inForce: index, row }
    const swapped = await rows.swap(table, row, next, this.#deferring).catch((error: unknown) => {
      if (!hasCode(error, 'CONSTRAINT_VIOLATION')) throw error
      this.#refused.add(history)
      throw new RestartUndo()
    })
    if (swapped) return { inForce: index, row: next }
    const found = await rows.image(table, pickColumns(must(row ?? next), identity))
    // Without row locks, someone may just have changed another column.
    if (!agree(found, row, 'all')) return this.#stepBack(rows, history, index, found)
    return { inForce: 'conflict', row: found }
  }
}

type Columns = readonly string[] | 'all'

function agree(a: Image | null, b: Image | null, columns: Columns): boolean {
  if (!a || !b) return a === b
  return differingColumns(a, b).every((column) => columns !== 'all' && !columns.includes(column))
}

function columnsWritten({ changes }: History): Columns {
  const columns = new Set<string>()
  for (const { before, after, volatile } of changes) {
    if (!before || !after) return 'all'
    for (const column of differingColumns(before, after)) if (!volatile.includes(column)) columns.add(column)
  }
  return [...columns]
}

/**
 * The row after a change. An intended change lacks what only the source knows, so a new row's defaults and any time
 * stamp are taken from the current row. Other columns that it lacks must be unchanged, as anyone could set them.
 */
function outcomeOf({ changes, sure }: History, index: number, row: Image | null): Image | null {
  const { before, after, volatile } = must(changes[index])
  if (index < sure || !after || !row) return after
  return before ? { ...before, ...pickColumns(row, volatile), ...after } : { ...row, ...after }
}

const valueIn = (image: Image, column: string): string | null | undefined =>
  Object.hasOwn(image, column) ? image[column] : undefined

/** The columns that differ, or that only one of the two has. */
export function differingColumns(a: Image, b: Image): string[] {
  const columns = new Set([...Object.keys(a), ...Object.keys(b)])
  return [...columns].filter((column) => valueIn(a, column) !== valueIn(b, column))
}

export function pickColumns(image: Image, columns: readonly string[]): Image {
  const wanted = new Set(columns)
  return Object.fromEntries(Object.entries(image).filter(([column]) => wanted.has(column)))
}

/** The row with these columns as `from` has them, which may be not at all. */
export function overlay(row: Image, from: Image, columns: readonly string[]): Image {
  const merged = { ...row, ...pickColumns(from, columns) }
  for (const column of columns) if (!Object.hasOwn(from, column)) delete merged[column]
  return merged
}

/** Equal for all images of the row that has one identity in one table. */
export function rowPlaceOf({ table, identity }: Pick<Change, 'table' | 'identity'>, image: Image): string {
  return JSON.stringify([table.schema, table.table, identity.map((column) => valueIn(image, column))])
}
