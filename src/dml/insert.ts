/**
 * Inserts and upserts rows, with the related rows nested in them. Each level of nesting is one batch. An omitted field
 * gets its value once for all parts: from its default, from what its first part would store, or from that source.
 */
import type { Entity, Field, Part, Relation } from '../catalog/index.ts'
import { checkValue, satisfying } from '../constraints/index.ts'
import type { InsertedRow, Insertion, NestedInsertion, OnConflict } from '../query/index.ts'
import { EntenteError, groupBy, must, perObject } from '../runtime/index.ts'
import {
  cellOf,
  describeKey,
  formsOf,
  hasField,
  isShown,
  keeps,
  keyIn,
  type LockedRow,
  noFields,
  ownFields,
  type PartialRow,
  type RowRevision,
  type RowStore,
  targetFields,
  testedBy,
  toUpdate,
  tupleOf,
  tuplesOf,
} from '../storage/index.ts'
import { BadValue, type Cell, cast, keyOf, type NamedRow, type Value } from '../values/index.ts'
import { type Applied, type DmlContext, placeAll, revise } from './revise.ts'
import { editRows } from './update.ts'

interface Nest extends NestedInsertion {
  /** The position of the row that it is nested in. */
  readonly parent: number
}

interface Inserted {
  readonly count: number
  readonly results: readonly UpsertResult[]
}

export async function insert(statement: DmlContext, insertion: Insertion, returning: boolean): Promise<Applied> {
  const { count, results } = await insertLevel(statement, insertion, insertion.rows, returning)
  return { count, rows: returning ? results.filter(({ written }) => written).map(({ row }) => row) : [] }
}

async function insertLevel(
  statement: DmlContext,
  insertion: Insertion,
  rows: readonly InsertedRow[],
  returning: boolean,
): Promise<Inserted> {
  const { entity, onConflict } = insertion
  const nests: Nest[] = []
  rows.forEach(({ nested }, parent) => {
    for (const one of nested) nests.push({ parent, ...one })
  })
  const drafts = rows.map(({ values }): PartialRow => ({ ...values }))
  let count = 0

  for (const group of batchesOf(nests.filter(({ relation }) => comesFirst(relation)))) {
    const { relation, insertion: nested } = must(group[0])
    const referred = group.map((nest) => must(nest.insertion.rows[0]))
    const inserted = await insertLevel(statement, nested, referred, true)
    for (const [index, { parent }] of group.entries()) {
      const { row, written } = must(inserted.results[index])
      if (!written) await assertDisclosable(statement, must(group[index]), row)
      link(entity, must(drafts[parent]), ownFields(relation), row, targetFields(relation))
    }
    count += inserted.count
  }

  const add = (fresh: readonly PartialRow[]): Promise<readonly NamedRow[]> => insertDrafts(statement, insertion, fresh)
  const results = onConflict
    ? await upsert(statement, entity, onConflict, drafts, returning || nests.length > 0, add)
    : (await add(drafts)).map((row) => ({ row, written: true }))
  count += results.filter(({ written }) => written).length

  const later = nests.filter(({ relation, insertion: nested }) => !comesFirst(relation) && nested.rows.length > 0)
  const dropped = later.find(({ parent }) => !must(results[parent]).written)
  if (dropped) throw cannotNest(dropped.relation)
  for (const group of batchesOf(later)) {
    const children = group.flatMap(({ parent, relation, insertion: nested }) =>
      nested.rows.map((child): InsertedRow => {
        const values = { ...child.values }
        link(relation.target, values, targetFields(relation), must(results[parent]).row, ownFields(relation))
        return { values, nested: child.nested }
      }),
    )
    count += (await insertLevel(statement, must(group[0]).insertion, children, false)).count
  }
  return { count, results }
}

const cannotNest = ({ owner, name }: Relation): EntenteError =>
  new EntenteError(
    'BAD_INPUT',
    `${owner.name}.${name}: the nested rows cannot be inserted, because on_conflict skips their ${owner.name}. Name a field in update_columns and let its where hold, or insert them separately`,
  )

/** Whether the nested row is the referenced one, which goes first. A `one` relation from a key may point either way. */
function comesFirst({ kind, owner, target, on, onDelete }: Relation): boolean {
  if (kind === 'many') return false
  if (onDelete !== undefined || !owner.key.every((field) => on.some(([own]) => own === field))) return true
  return on.some(([, theirs]) => theirs.generated && target.key.includes(theirs))
}

/** Rows that are nested through one relation go in together, unless each has its own `on_conflict`. */
const batchesOf = (nests: readonly Nest[]): Iterable<Nest[]> =>
  groupBy(nests, ({ relation, insertion }) => insertion.onConflict ?? relation).values()

/** Linking to the row that an upsert conflicted with reveals values of that row, unless the caller supplied them. */
async function assertDisclosable(
  { store, params }: DmlContext,
  { relation, insertion }: Nest,
  row: NamedRow,
): Promise<void> {
  const { entity, rows, onConflict } = insertion
  const { constraint, readable } = must(onConflict)
  if (targetFields(relation).every((field) => constraint.includes(field) && hasField(must(rows[0]).values, field)))
    return
  if ((await satisfying(store, entity, [row], { where: readable, params })).length > 0) return
  throw new EntenteError('FORBIDDEN', `the role may not link to the ${entity.name} that exists already`)
}

function link(
  entity: Entity,
  draft: PartialRow,
  fields: readonly Field[],
  other: NamedRow,
  otherFields: readonly Field[],
): void {
  for (const [index, field] of fields.entries()) {
    const source = must(otherFields[index])
    const cell = cast(source.type, field.type, cellOf(other, source))
    const path = `${entity.name}.${field.name}`
    if (cell === null || cell instanceof BadValue) {
      throw new EntenteError('BAD_INPUT', `${path}: the nested insert gives it no value to link the rows by`)
    }
    if (hasField(draft, field) && cellOf(draft, field) !== cell) {
      throw new EntenteError('BAD_INPUT', `${path} is set by the nested insert, so leave it out`)
    }
    draft[field.name] = cell
  }
}

async function insertDrafts(
  statement: DmlContext,
  { entity, allowed }: Insertion,
  drafts: readonly PartialRow[],
): Promise<readonly NamedRow[]> {
  const { store, params } = statement
  const fields = [...entity.fields.values()]
  let assigned = noFields
  const unplaced = drafts.map((after) => {
    const given = fields.filter((field) => hasField(after, field))
    for (const field of given) checkValue(entity, field, cellOf(after, field))
    applyDefaults(entity, after)
    // Consecutive rows mostly give the same fields, so they share one set.
    if (given.length !== assigned.size || !given.every((field) => assigned.has(field))) assigned = new Set(given)
    return { after, assigned }
  })
  let revisions: RowRevision[]
  // The value that an omitted field gets may exclude the row from the part that was chosen, so repeat until it fits.
  do {
    revisions = await placeAll(store, entity, unplaced)
    await fillOmitted(store, entity, revisions)
  } while (!revisions.every(({ targets, after = {} }) => isShown(entity, targets, after)))
  return revise(statement, { entity, revisions }, { where: allowed, params }, true)
}

/** The fields that choose between fragments. No source's default can stand for them, since no source is chosen yet. */
const choosingFields = perObject(({ from }: Entity): ReadonlySet<Field> => {
  const fragments = formsOf(from).flatMap((form) =>
    form.kind === 'union' && form.members.length > 1 ? form.members : [],
  )
  return new Set(fragments.flatMap(testedBy).filter(({ generated }) => !generated))
})

/** Fills in the values that must be known before the row's parts are chosen. */
function applyDefaults(entity: Entity, row: PartialRow): void {
  for (const field of entity.fields.values()) {
    if (hasField(row, field)) continue
    if (field.default !== undefined) row[field.name] = field.default
    else if (choosingFields(entity).has(field)) {
      checkValue(entity, field, null)
      row[field.name] = null
    }
  }
}

/** The value that a field has in this part if it is not written; `undefined` if only the source can tell. */
async function unwritten(
  store: RowStore,
  entity: Entity,
  field: Field,
  part: Part | undefined,
): Promise<Cell | undefined> {
  if (!part) return null
  const table = await store.table(entity, part)
  const slot = table.slots.find((one) => one.field === field)
  if (!slot) return part.mappings.get(field)?.read([])
  const isOpen =
    field.generated || table.sharedColumnFields.has(field) || slot.positions.some((position) => table.fills(position))
  return isOpen ? undefined : slot.mapping.read(slot.positions.map(() => null))
}

/** Fills in omitted fields once the parts are chosen. The sources supply those that are still absent then. */
async function fillOmitted(store: RowStore, entity: Entity, revisions: readonly RowRevision[]): Promise<void> {
  for (const field of entity.fields.values()) {
    const settled = new Map<Part | undefined, Cell | undefined>()
    for (const { after = {}, targets } of revisions) {
      if (hasField(after, field)) continue
      const part = targets.find((target) => keeps(target, field))
      if (!settled.has(part)) settled.set(part, await unwritten(store, entity, field, part))
      const cell = settled.get(part)
      if (cell === undefined) continue
      checkValue(entity, field, cell)
      after[field.name] = cell
    }
  }
}

/** The result for one new row. If it was not written, `row` is the existing row that it conflicted with. */
interface UpsertResult {
  readonly row: NamedRow
  readonly written: boolean
}

/** `on_conflict`, with PostgreSQL's meaning. */
async function upsert(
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
