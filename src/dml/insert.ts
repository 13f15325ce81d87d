/** Inserts rows, with the related rows that are nested in them. Each level is one batch, whatever its size. */
import type { Entity, Field, Part, Relation } from '../catalog/index.ts'
import { checkValue, satisfying } from '../constraints/index.ts'
import type { InsertedRow, Insertion, NestedInsertion } from '../query/index.ts'
import { EntenteError, groupBy, must, perObject } from '../runtime/index.ts'
import {
  cellOf,
  formsOf,
  has,
  isShown,
  keeps,
  noFields,
  ownFields,
  type PartialRow,
  type RowRevision,
  type RowStore,
  targetFields,
  testedBy,
} from '../storage/index.ts'
import { BadValue, type Cell, cast, type NamedRow } from '../values/index.ts'
import { placeAll } from './derived-fragments.ts'
import { type Applied, type DmlContext, revise } from './revise.ts'
import { type UpsertResult, upsert } from './upsert.ts'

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

  for (const alike of batchesOf(nests.filter(({ relation }) => comesFirst(relation)))) {
    const { relation, insertion: nested } = must(alike[0])
    const referred = alike.map((nest) => must(nest.insertion.rows[0]))
    const inserted = await insertLevel(statement, nested, referred, true)
    for (const [index, { parent }] of alike.entries()) {
      const { row, written } = must(inserted.results[index])
      if (!written) await assertDisclosable(statement, must(alike[index]), row)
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
  for (const alike of batchesOf(later)) {
    const children = alike.flatMap(({ parent, relation, insertion: nested }) =>
      nested.rows.map((child): InsertedRow => {
        const values = { ...child.values }
        link(relation.target, values, targetFields(relation), must(results[parent]).row, ownFields(relation))
        return { values, nested: child.nested }
      }),
    )
    count += (await insertLevel(statement, must(alike[0]).insertion, children, false)).count
  }
  return { count, results }
}

const cannotNest = ({ owner, name }: Relation): EntenteError =>
  new EntenteError(
    'BAD_INPUT',
    `${owner.name}.${name}: the nested rows cannot be inserted, because on_conflict skips their ${owner.name}. Name a field in update_columns and let its where hold, or insert them separately`,
  )

/** The row that is referred to goes in first. Where a `one` relation starts at the key, the other row may be the one that refers. */
function comesFirst({ kind, owner, target, on, onDelete }: Relation): boolean {
  if (kind === 'many') return false
  if (onDelete !== undefined || !owner.key.every((field) => on.some(([own]) => own === field))) return true
  return on.some(([, theirs]) => theirs.generated && target.key.includes(theirs))
}

/** Rows that are nested through one relation go in together, unless each has its own `on_conflict`. */
const batchesOf = (nests: readonly Nest[]): Iterable<Nest[]> =>
  groupBy(nests, ({ relation, insertion }) => insertion.onConflict ?? relation).values()

/** A link to the row that stood in an upsert's way shows values of that row, unless the caller gave just those. */
async function assertDisclosable(
  { store, params }: DmlContext,
  { relation, insertion }: Nest,
  row: NamedRow,
): Promise<void> {
  const { entity, rows, onConflict } = insertion
  const { constraint, readable } = must(onConflict)
  if (targetFields(relation).every((field) => constraint.includes(field) && has(must(rows[0]).values, field))) return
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
    if (has(draft, field) && cellOf(draft, field) !== cell) {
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
    const given = fields.filter((field) => has(after, field))
    for (const field of given) checkValue(entity, field, cellOf(after, field))
    applyDefaults(entity, after)
    // Neighbours mostly give the same fields, and then share the set of them.
    if (given.length !== assigned.size || !given.every((field) => assigned.has(field))) assigned = new Set(given)
    return { after, assigned }
  })
  let revisions: RowRevision[]
  // What an omitted field comes to may shut the row out of the part that was chosen without it.
  do {
    revisions = await placeAll(store, entity, unplaced)
    await settleOmitted(store, entity, revisions)
  } while (!revisions.every(({ targets, after = {} }) => isShown(entity, targets, after)))
  return revise(statement, { entity, revisions }, { where: allowed, params }, true)
}

// Settles the fields that an insert leaves out, once for all the parts that will hold the row.

/** The fields that choose between fragments. No source's default can stand for them, since no source is chosen yet. */
const choosingFields = perObject(({ from }: Entity): ReadonlySet<Field> => {
  const fragments = formsOf(from).flatMap((form) =>
    form.kind === 'union' && form.members.length > 1 ? form.members : [],
  )
  return new Set(fragments.flatMap(testedBy).filter(({ generated }) => !generated))
})

/** Before the row is placed. */
function applyDefaults(entity: Entity, row: PartialRow): void {
  for (const field of entity.fields.values()) {
    if (has(row, field)) continue
    if (field.default !== undefined) row[field.name] = field.default
    else if (choosingFields(entity).has(field)) {
      checkValue(entity, field, null)
      row[field.name] = null
    }
  }
}

/** What the first part that keeps a field will read as; `undefined` if only its source can tell. */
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
    field.generated || table.entangled.has(field) || slot.positions.some((position) => table.fills(position))
  return isOpen ? undefined : slot.mapping.read(slot.positions.map(() => null))
}

/** After the rows are placed. What is still absent then, the sources supply. */
async function settleOmitted(store: RowStore, entity: Entity, revisions: readonly RowRevision[]): Promise<void> {
  for (const field of entity.fields.values()) {
    const settled = new Map<Part | undefined, Cell | undefined>()
    for (const { after = {}, targets } of revisions) {
      if (has(after, field)) continue
      const part = targets.find((target) => keeps(target, field))
      if (!settled.has(part)) settled.set(part, await unwritten(store, entity, field, part))
      const cell = settled.get(part)
      if (cell === undefined) continue
      checkValue(entity, field, cell)
      after[field.name] = cell
    }
  }
}
