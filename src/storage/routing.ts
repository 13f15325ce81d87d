/** Decides which parts hold a row. No I/O. */
import {
  type Entity,
  type Field,
  type JoinPlacement,
  type MergePlacement,
  type Part,
  type Placement,
  partsOf,
  type Relation,
} from '../catalog/index.ts'
import { EntenteError, must, perObject } from '../runtime/index.ts'
import { type Cell, type NamedRow, rowTest } from '../values/index.ts'
import { cellOf, describeKey, fieldsIn, hasField, ownFields } from './rows.ts'

/** A row whose parts are to be chosen. */
export interface RowToPlace {
  /** A missing field is not known yet, and may get any value. */
  readonly row: NamedRow
  /** The parts that hold it now; none if it is new. */
  readonly held: Pick<ReadonlySet<Part>, 'has' | 'size'>
  /** The fields that get another value. */
  readonly changed: ReadonlySet<Field>
  /** For each relation that may move the row, the parts that hold its parent. */
  readonly parents: ReadonlyMap<Relation, readonly Part[]>
  readonly isWritable: (part: Part) => boolean
}

export const admits = perObject(({ where }: Placement) => rowTest(where))

export const formsOf = perObject((placement: Placement): Placement[] =>
  placement.kind === 'part' ? [placement] : [placement, ...placement.members.flatMap(formsOf)],
)

const partsIn = perObject(partsOf)

/** The forms that enclose a part, outermost first, and then the part. */
export const pathTo = (placement: Placement, part: Part): Placement[] =>
  formsOf(placement).filter((form) => partsIn(form).includes(part))

const pathsIn = perObject(
  (placement: Placement) => new Map(partsIn(placement).map((part) => [part, pathTo(placement, part)])),
)

/** Whether a read would show the row in each of these parts. */
export const isShown = ({ from }: Entity, parts: readonly Part[], row: NamedRow): boolean =>
  parts.every((part) => must(pathsIn(from).get(part)).every((form) => admits(form)(row)))

/** Under `localWrites`, the parts of all replicas but the first. They may lag behind it. */
export const trailingParts = perObject((placement: Placement): Part[] =>
  formsOf(placement).flatMap((form) =>
    form.kind === 'replicas' && form.localWrites ? form.members.slice(1).flatMap(partsOf) : [],
  ),
)

const constantsOf = perObject((placement: Placement): (readonly [Field, Cell])[] => {
  if (placement.kind !== 'part') return []
  return [...placement.mappings].flatMap(([field, { columns, read }]) =>
    columns.length > 0 ? [] : [[field, read([])]],
  )
})

/** The relations through which the rows follow their parents. */
export const followedBy = perObject((placement: Placement): Relation[] => [
  ...new Set(formsOf(placement).flatMap(({ follows }) => (follows ? [follows.relation] : []))),
])

const filteredBy = perObject(({ where }: Placement) => fieldsIn(where))

/** The fields that a form's own `where` and `follows` look at. */
export const testedBy = (form: Placement): Field[] => [
  ...filteredBy(form),
  ...(form.follows ? ownFields(form.follows.relation) : []),
]

/** The fields whose change can put a row into the form, out of it, or elsewhere within it. */
export const placingFields = perObject(
  (placement: Placement): ReadonlySet<Field> =>
    new Set(formsOf(placement).flatMap((form) => [...testedBy(form), ...constantsOf(form).map(([field]) => field)])),
)

/** The fields for which the form has a column, or a constant other than null. */
const keptBy = perObject((placement: Placement): ReadonlySet<Field> => {
  const nulls = (part: Part): Field[] => constantsOf(part).flatMap(([field, value]) => (value === null ? [field] : []))
  return new Set(partsIn(placement).flatMap((part) => [...part.fields].filter((field) => !nulls(part).includes(field))))
})

export const keeps = (part: Part, field: Field): boolean => keptBy(part).has(field)

function agrees(placement: Placement, row: NamedRow): boolean {
  const matches = ([field, value]: readonly [Field, Cell]): boolean =>
    value === null || !hasField(row, field) || cellOf(row, field) === value
  return admits(placement)(row) && constantsOf(placement).every(matches)
}

/** The parts that may hold a row, given those of its fields that are known. */
export function candidates(placement: Placement, row: NamedRow): Part[] {
  const parts: Part[] = []
  const visit = (form: Placement): void => {
    if (!agrees(form, row)) return
    if (form.kind === 'part') parts.push(form)
    else form.members.forEach(visit)
  }
  visit(placement)
  return parts
}

/** The parts that are to hold the row, in the order of the federation file. `from` may lack some replicas. */
export function place(entity: Entity, from: Placement, request: RowToPlace): readonly Part[] {
  const parts = partsFor(from, request)
  const { row, changed, held } = request
  if (!parts) throw noFragment(entity, row)
  if (entity.from.kind === 'part' && constantsOf(entity.from).length === 0) return parts
  const stays = parts.length === held.size && parts.every((part) => held.has(part))
  for (const field of stays ? changed : entity.fields.values()) {
    if (cellOf(row, field) === null || parts.some((part) => keeps(part, field))) continue
    const names = parts.map(({ name }) => name).join(', ')
    const message = `${entity.name}.${field.name} must be null in ${names}, which does not store it`
    const discreet = `the row has a value that its fragment of ${entity.name} does not store`
    throw new EntenteError('BAD_INPUT', message, { discreet })
  }
  return parts
}

export function noFragment(entity: Entity, row: NamedRow): EntenteError {
  const what = `no fragment of ${entity.name} takes`
  const message = `${what} a row with ${describeKey(row, [...placingFields(entity.from)])}`
  return new EntenteError('NO_FRAGMENT', message, { discreet: `${what} this row` })
}

const holds = (placement: Placement, { held }: RowToPlace): boolean =>
  held.size > 0 && partsIn(placement).some((part) => held.has(part))

/** `undefined` if the row does not fit the form. */
function partsFor(placement: Placement, request: RowToPlace): readonly Part[] | undefined {
  if (!fits(placement, request)) return undefined
  switch (placement.kind) {
    case 'part':
      return partsIn(placement)
    case 'union': {
      const present = placement.members.find((member) => holds(member, request))
      let parts = present && partsFor(present, request)
      for (const member of placement.members) parts ??= partsFor(member, request)
      return parts
    }
    case 'merge':
      return mergedParts(placement, request)
    case 'replicas': {
      const [primary, ...replicas] = placement.members.map((member) => partsFor(member, request))
      return primary && [...primary, ...replicas.flatMap((parts) => parts ?? [])]
    }
    case 'join':
      return joinedParts(placement, request)
  }
}

/** A row may lack a vertical part after the first, until one of that part's fields gets a value. */
function joinedParts(join: JoinPlacement, request: RowToPlace): Part[] | undefined {
  const { row, changed } = request
  const isNew = !holds(join, request)
  const parts: Part[] = []
  for (const [index, member] of join.members.entries()) {
    const isFilled = (field: Field): boolean => cellOf(row, field) !== null && !parts.some((part) => keeps(part, field))
    const filled = [...keptBy(member)].filter(isFilled)
    if (!isNew && !holds(member, request) && !filled.some((field) => changed.has(field))) continue
    const found = partsFor(member, request)
    if (found) parts.push(...found)
    else if (index === 0 || filled.length > 0) return undefined
  }
  return parts
}

/** Whether the row belongs in the form. A row that is there stays, unless a field that placed it changes. */
function fits(placement: Placement, request: RowToPlace): boolean {
  const { row, changed, parents } = request
  const { follows } = placement
  const present = holds(placement, request)
  if (follows) {
    const parentParts = parents.get(follows.relation)
    if (parentParts ? !partsIn(follows.fragment).some((part) => parentParts.includes(part)) : !present) return false
  }
  if (!present) return agrees(placement, row)
  const conflicts = ([field, value]: readonly [Field, Cell]): boolean =>
    value !== null && changed.has(field) && cellOf(row, field) !== value
  const retested = filteredBy(placement).some((field) => changed.has(field))
  return !constantsOf(placement).some(conflicts) && (!retested || admits(placement)(row))
}

/** The members that hold the row already, and as few others as are needed to store every value. */
function mergedParts({ members }: MergePlacement, request: RowToPlace): readonly Part[] | undefined {
  const options = members.map((member) => partsFor(member, request) ?? [])
  const chosen = options.map((parts, index) => (members[index] && holds(members[index], request) ? parts : []))
  const isKept = (field: Field): boolean => chosen.some((parts) => parts.some((part) => keeps(part, field)))
  options.forEach((parts, index) => {
    const isNeeded = (field: Field): boolean => cellOf(request.row, field) !== null && !isKept(field)
    const isWanted =
      chosen.every(({ length }) => length === 0) || parts.some((part) => [...keptBy(part)].some(isNeeded))
    if (isWanted && parts.every(request.isWritable)) chosen[index] = parts
  })
  const parts = chosen.flat()
  return parts.length > 0 ? parts : options.find(({ length }) => length > 0)
}
