/** One look at an entity's rows. It reads through the planner, takes no lock, and keeps long lists on disk. */
import type { Entity, Field, Placement, Predicate } from '../../catalog/index.ts'
import type { Queries, RunContext } from '../../executor/index.ts'
import { quote } from '../../runtime/index.ts'
import type { Sources } from '../../source/index.ts'
import { cellOf, rowOf } from '../../storage/index.ts'
import { always, BadValue, type Cell, type NamedRow } from '../../values/index.ts'
import type { CheckProblem } from './finding.ts'
import { titleOf } from './forms.ts'
import { Scratch, type ScratchItem, type ScratchList } from './scratch.ts'

/** A row that seems to have a problem. */
export interface Suspect {
  readonly problem: CheckProblem
  /** Which row, and what it holds. */
  readonly row: string
}

/** One question about the rows. */
export interface Probe {
  /** Completes "could not check …". */
  readonly subject: string
  /** What it reads, for the progress bar. */
  readonly reads: readonly Placement[]
  run(look: RowScanner): AsyncIterable<Suspect>
}

export class RowScanner {
  readonly scratch = new Scratch()
  readonly context: RunContext

  constructor(
    readonly queries: Queries,
    sources: Sources,
    /** The copies that are not the first. They are read only to be compared with it. */
    spares: ReadonlySet<Placement>,
    private readonly onRows: (count: number) => void,
  ) {
    this.context = { reader: (source) => sources.get(source), readable: (copy) => !spares.has(copy) }
  }

  /** The rows that `form` would have if it were all of the entity. */
  async *rows(
    entity: Entity,
    form: Placement,
    wanted: Iterable<Field>,
    where: Predicate = always,
  ): AsyncIterable<NamedRow[]> {
    const fields = [...new Set([...entity.key, ...wanted])]
    const piece = form === entity.from ? entity : { ...entity, from: form }
    const prepared = this.queries.prepareRows(
      { entity: piece, origin: 'all', where, order: [], distinctOn: [] },
      fields,
    )
    for await (const batch of prepared.stream([], this.context)) {
      this.onRows(batch.length)
      yield batch.map((cells) => rowOf(fields, cells))
    }
  }

  /** The items that the rows give. */
  list(
    rows: AsyncIterable<NamedRow[]>,
    itemOf: (row: NamedRow) => ScratchItem | ScratchItem[] | undefined,
  ): Promise<ScratchList> {
    async function* items(): AsyncIterable<ScratchItem[]> {
      for await (const batch of rows) yield batch.flatMap((row) => itemOf(row) ?? [])
    }
    return this.scratch.save(items())
  }

  /** The keys of all these forms in one list, each with its form's title as the note. */
  keys(entity: Entity, ...forms: readonly Placement[]): Promise<ScratchList> {
    return this.scratch.save(this.#keysIn(entity, forms))
  }

  async *#keysIn(entity: Entity, forms: readonly Placement[]): AsyncIterable<ScratchItem[]> {
    for (const form of forms) {
      const note = titleOf(form)
      for await (const rows of this.rows(entity, form, [])) {
        yield rows.map((row) => ({ value: textOf(row, entity.key), note }))
      }
    }
  }
}

export const shown = (cell: Cell): string => quote(cell instanceof BadValue ? cell.stored : cell)

/** As in `id = 7, line = 2`, with nothing cut short, so that it is equal only for equal values. */
export function textOf(row: NamedRow, fields: readonly Field[]): string {
  const whole = (cell: Cell): string => JSON.stringify(cell instanceof BadValue ? cell.stored : cell)
  return fields.map((field) => `${field.name} = ${whole(cellOf(row, field))}`).join(', ')
}

export function* suspects(
  problem: CheckProblem,
  items: Iterable<ScratchItem>,
  rowOf = ({ value }: ScratchItem) => value,
): Iterable<Suspect> {
  for (const item of items) yield { problem, row: rowOf(item) }
}
