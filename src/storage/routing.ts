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
import { cellOf, describeKey, fieldsIn, has, ownFields } from './rows.ts'

/** A row that needs a place. */
export interface RowToPlace {
  /** A field that it lacks may come to have any value. */
  readonly row: NamedRow
  /** The parts that hold it now; none if it is new. */
  readonly held: Pick<ReadonlySet<Part>, 'has' | 'size'>
  /** The fields that get another value. */
  readonly changed: ReadonlySet<Field>
  /** The parts that hold its parent, through each relation that may place it elsewhere than it is. */
  readonly parents: ReadonlyMap<Relation, readonly Part[]>
  readonly isWritable: (part: Part) => boolean
}

export const admits = perObject(({ where }: Placement) => rowTest(where))

export const formsOf = perObject((placement: Placement): Placement[] =>
  placement.kind === 'part' ? [placement] : [placement, ...placement.members.flatMap(formsOf)],
)

const partsIn = perObject(partsOf)

/** The forms round a part, outermost first, and then the part. */
export const pathTo = (placement: Placement, part: Part): Placement[] =>
  formsOf(placement).filter((form) => partsIn(form).includes(part))

const pathsIn = perObject(
  (placement: Placement) => new Map(partsIn(placement).map((part) => [part, pathTo(placement, part)])),
)

/** Whether a read would show the row in each of these parts. */
export const isShown = ({ from }: Entity, parts: readonly Part[], row: NamedRow): boolean =>
  parts.every((part) => must(pathsIn(from).get(part)).every((form) => admits(form)(row)))

/** The parts of the copies that trail a first one which local applications write. */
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
    value === null || !has(row, field) || cellOf(row, field) === value
  return admits(placement)(row) && constantsOf(placement).every(matches)
}

/** The parts that may hold a row of which only this much is known. */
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

/** The parts that are to hold the row, in the order of the federation file. `from` may lack some copies. */
export function place(entity: Entity, from: Placement, placing: RowToPlace): readonly Part[] {
  const parts = partsFor(from, placing)
  const { row, changed, held } = placing
  if (!parts) throw noFragment(entity, row)
  if (entity.from.kind === 'part' && constantsOf(entity.from).length === 0) return parts
  const stays = parts.length === held.size && parts.every((part) => held.has(part))
  for (const field of stays ? changed : entity.fields.values()) {
    if (cellOf(row, field) === null || parts.some((part) => keeps(part, field))) continue
    const names = parts.map(({ name }) => name).join(', ')
    throw new EntenteError(
      'BAD_INPUT',
      `${entity.name}.${field.name} must be null in ${names}, which does not store it`,
      {
        discreet: `the row has a value that its fragment of ${entity.name} does not store`,
      },
    )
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
function partsFor(placement: Placement, placing: RowToPlace): readonly Part[] | undefined {
  if (!fits(placement, placing)) return undefined
  switch (placement.kind) {
    case 'part':
      return partsIn(placement)
    case 'union': {
      const present = placement.members.find((member) => holds(member, placing))
      let parts = present && partsFor(present, placing)
      for (const member of placement.members) parts ??= partsFor(member, placing)
      return parts
    }
    case 'merge':
      return mergedParts(placement, placing)
    case 'replicas': {
      const [primary, ...copies] = placement.members.map((member) => partsFor(member, placing))
      return primary && [...primary, ...copies.flatMap((parts) => parts ?? [])]
    }
    case 'join':
      return joinedParts(placement, placing)
  }
}

/** A row may lack a vertical part after the first, until one of that part's fields gets a value. */
function joinedParts(join: JoinPlacement, placing: RowToPlace): Part[] | undefined {
  const { row, changed } = placing
  const isNew = !holds(join, placing)
  const parts: Part[] = []
  for (const [index, member] of join.members.entries()) {
    const isFilled = (field: Field): boolean => cellOf(row, field) !== null && !parts.some((part) => keeps(part, field))
    const filled = [...keptBy(member)].filter(isFilled)
    if (!isNew && !holds(member, placing) && !filled.some((field) => changed.has(field))) continue
    const found = partsFor(member, placing)
    if (found) parts.push(...found)
    else if (index === 0 || filled.length > 0) return undefined
  }
  return parts
}

/** A row stays where it is unless what put it there changes. */
function fits(placement: Placement, placing: RowToPlace): boolean {
  const { row, changed, parents } = placing
  const { follows } = placement
  const present = holds(placement, placing)
  if (follows) {
    const homes = parents.get(follows.relation)
    if (homes ? !partsIn(follows.fragment).some((part) => homes.includes(part)) : !present) return false
  }
  if (!present) return agrees(placement, row)
  const conflicts = ([field, value]: readonly [Field, Cell]): boolean =>
    value !== null && changed.has(field) && cellOf(row, field) !== value
  const retested = filteredBy(placement).some((field) => changed.has(field))
  return !constantsOf(placement).some(conflicts) && (!retested || admits(placement)(row))
}

/** Those that have the row, and then as few others as it takes to keep every value. */
function mergedParts({ members }: MergePlacement, placing: RowToPlace): readonly Part[] | undefined {
  const options = members.map((member) => partsFor(member, placing) ?? [])
  const chosen = options.map((parts, index) => (members[index] && holds(members[index], placing) ? parts : []))
  const isKept = (field: Field): boolean => chosen.some((parts) => parts.some((part) => keeps(part, field)))
  options.forEach((parts, index) => {
    const isNeeded = (field: Field): boolean => cellOf(placing.row, field) !== null && !isKept(field)
    const isWanted =
      chosen.every(({ length }) => length === 0) || parts.some((part) => [...keptBy(part)].some(isNeeded))
    if (isWanted && parts.every(placing.isWritable)) chosen[index] = parts
  })
  const parts = chosen.flat()
  return parts.length > 0 ? parts : options.find(({ length }) => length > 0)
}
