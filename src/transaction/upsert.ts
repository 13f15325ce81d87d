/** `on_conflict`, with PostgreSQL's meaning. */
import type { Entity, Field } from '../catalog/model.ts'
import type { OnConflict } from '../query/mutation.ts'
import { EntenteError, must } from '../values/errors.ts'
import { keyOf, type NamedRow, type Value } from '../values/types.ts'
import { checkValue } from './fields.ts'
import { type Located, locateBy } from './locate.ts'
import type { Statement } from './revise.ts'
import { cellOf, type Draft, describe, has, keyIn, tupleOf, tuplesOf } from './rows.ts'
import { satisfying } from './rules.ts'
import { editRows } from './update.ts'
import { toUpdate } from './workspace.ts'

/** What became of a new row. If it was not written, `row` is the one that stood in its way. */
export interface Fate {
  readonly row: NamedRow
  readonly written: boolean
}

export async function upsert(
  statement: Statement,
  entity: Entity,
  { constraint, update, where, allowed }: OnConflict,
  drafts: readonly Draft[],
  returning: boolean,
  insert: (drafts: readonly Draft[]) => Promise<readonly NamedRow[]>,
): Promise<Fate[]> {
  const { space, params } = statement
  const claims = drafts.map((draft) => withDefaults(draft, constraint))
  const found = await locateBy(space, entity, constraint, tuplesOf(claims, constraint), toUpdate)
  const existing = new Map(found.map((located) => [keyIn(located.row, constraint), located]))
  const candidates = update.length > 0 ? found.map(({ row }) => row) : []
  const open = new Set(await satisfying(space, entity, candidates, { where, params }))

  const firsts = new Map<Value, Draft>()
  const repeats = new Map<Draft, Draft>()
  const fates = new Map<Draft, Fate>()
  const fresh: Draft[] = []
  const updated: { readonly draft: Draft; readonly before: Located }[] = []
  for (const [index, draft] of drafts.entries()) {
    const tuple = tupleOf(must(claims[index]), constraint)
    const before = tuple && existing.get(keyOf(tuple))
    const first = tuple && firsts.get(keyOf(tuple))
    if (first && update.length > 0) throw twice(entity, must(claims[index]), constraint)
    if (first) repeats.set(draft, first)
    else if (!before) fresh.push(draft)
    else if (open.has(before.row)) updated.push({ draft, before })
    else fates.set(draft, { row: before.row, written: false })
    if (tuple && !first) firsts.set(keyOf(tuple), draft)
  }

  const edits = updated.map(({ draft, before }) => ({
    before,
    set: new Map(update.map((field) => [field, newValue(entity, field, draft, before)])),
  }))
  const edited = await editRows(statement, entity, edits, { where: allowed, params }, returning)
  for (const [index, { draft }] of updated.entries()) fates.set(draft, { row: must(edited[index]), written: true })
  for (const [index, row] of (await insert(fresh)).entries()) fates.set(must(fresh[index]), { row, written: true })
  return drafts.map(
    (draft) => fates.get(draft) ?? { row: must(fates.get(must(repeats.get(draft)))).row, written: false },
  )
}

function withDefaults(draft: Draft, fields: readonly Field[]): NamedRow {
  const missing = fields.filter((field) => !has(draft, field) && field.default !== undefined)
  return missing.length === 0
    ? draft
    : { ...draft, ...Object.fromEntries(missing.map((field) => [field.name, field.default ?? null])) }
}

function newValue(entity: Entity, field: Field, draft: Draft, { pieces }: Located): Value {
  const isGiven = has(draft, field) || field.default !== undefined
  const sourceFills = (): boolean =>
    [...pieces.values()].some(({ table }) =>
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
  const value = has(draft, field) ? (cellOf(draft, field) as Value) : (field.default ?? null)
  checkValue(entity, field, value)
  return value
}

function twice(entity: Entity, row: NamedRow, constraint: readonly Field[]): EntenteError {
  const what = `an upsert of ${entity.name} cannot update one row twice`
  return new EntenteError('BAD_INPUT', `${what}: two new rows have ${describe(row, constraint)}`, { discreet: what })
}
