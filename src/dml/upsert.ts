/** `on_conflict`, with PostgreSQL's meaning. */
import type { Entity, Field } from '../catalog/index.ts'
import { checkValue, satisfying } from '../constraints/index.ts'
import type { OnConflict } from '../query/index.ts'
import { EntenteError, must } from '../runtime/index.ts'
import {
  cellOf,
  describeKey,
  hasField,
  keyIn,
  type LockedRow,
  type PartialRow,
  toUpdate,
  tupleOf,
  tuplesOf,
} from '../storage/index.ts'
import { keyOf, type NamedRow, type Value } from '../values/index.ts'
import type { DmlContext } from './revise.ts'
import { editRows } from './update.ts'

/** The result for one new row. If it was not written, `row` is the existing row that it conflicted with. */
export interface UpsertResult {
  readonly row: NamedRow
  readonly written: boolean
}

export async function upsert(
  statement: DmlContext,
  entity: Entity,
  { constraint, update, where, allowed }: OnConflict,
  drafts: readonly PartialRow[],
  returning: boolean,
  insert: (drafts: readonly PartialRow[]) => Promise<readonly NamedRow[]>,
): Promise<UpsertResult[]> {
  const { store, params } = statement
  const claims = drafts.map((draft) => withDefaults(draft, constraint))
  const found = await store.lockBy(entity, constraint, tuplesOf(claims, constraint), toUpdate)
  const existing = new Map(found.map((located) => [keyIn(located.row, constraint), located]))
  const candidates = update.length > 0 ? found.map(({ row }) => row) : []
  const open = new Set(await satisfying(store, entity, candidates, { where, params }))

  const firsts = new Map<Value, PartialRow>()
  const repeats = new Map<PartialRow, PartialRow>()
  const results = new Map<PartialRow, UpsertResult>()
  const fresh: PartialRow[] = []
  const updated: { readonly draft: PartialRow; readonly before: LockedRow }[] = []
  for (const [index, draft] of drafts.entries()) {
    const tuple = tupleOf(must(claims[index]), constraint)
    const before = tuple && existing.get(keyOf(tuple))
    const first = tuple && firsts.get(keyOf(tuple))
    if (first && update.length > 0) throw twice(entity, must(claims[index]), constraint)
    if (first) repeats.set(draft, first)
    else if (!before) fresh.push(draft)
    else if (open.has(before.row)) updated.push({ draft, before })
    else results.set(draft, { row: before.row, written: false })
    if (tuple && !first) firsts.set(keyOf(tuple), draft)
  }

  const edits = updated.map(({ draft, before }) => ({
    before,
    set: new Map(update.map((field) => [field, newValue(entity, field, draft, before)])),
  }))
  const edited = await editRows(statement, entity, edits, { where: allowed, params }, returning)
  for (const [index, { draft }] of updated.entries()) results.set(draft, { row: must(edited[index]), written: true })
  for (const [index, row] of (await insert(fresh)).entries()) results.set(must(fresh[index]), { row, written: true })
  return drafts.map(
    (draft) => results.get(draft) ?? { row: must(results.get(must(repeats.get(draft)))).row, written: false },
  )
}

function withDefaults(draft: PartialRow, fields: readonly Field[]): NamedRow {
  const missing = fields.filter((field) => !hasField(draft, field) && field.default !== undefined)
  return missing.length === 0
    ? draft
    : { ...draft, ...Object.fromEntries(missing.map((field) => [field.name, field.default ?? null])) }
}

function newValue(entity: Entity, field: Field, draft: PartialRow, { partRows }: LockedRow): Value {
  const isGiven = hasField(draft, field) || field.default !== undefined
  const sourceFills = (): boolean =>
    [...partRows.values()].some(({ table }) =>
      table.slots.some(
        (slot) =>
          slot.field === field && slot.positions.some((position) => table.described(position)?.default !== undefined),
      ),
    )
  if (!isGiven && (field.generated || sourceFills())) {
    throw new EntenteError(
      'BAD_INPUT',
      `${entity.name}.${field.name} is in update_columns, so give it a value: only its source knows its default`,
    )
  }
  const value = hasField(draft, field) ? (cellOf(draft, field) as Value) : (field.default ?? null)
  checkValue(entity, field, value)
  return value
}

function twice(entity: Entity, row: NamedRow, constraint: readonly Field[]): EntenteError {
  const what = `an upsert of ${entity.name} cannot update one row twice`
  return new EntenteError('BAD_INPUT', `${what}: two new rows have ${describeKey(row, constraint)}`, { discreet: what })
}
