/** Updates and deletes the pieces that one part holds. Rows that get the same change share a statement. */
import type { Assignment, RowMatch } from '../source/write.ts'
import { groupBy } from '../values/collections.ts'
import { cast } from '../values/convert.ts'
import { subtractDecimals } from '../values/decimal.ts'
import { EntenteError, must } from '../values/errors.ts'
import { BadValue, type Cell, type NamedRow, type TypeName, type Value } from '../values/types.ts'
import { toLocal } from './crosswalk.ts'
import { ambiguous, type Piece } from './locate.ts'
import type { PartTable, Slot } from './part-table.ts'
import type { Revision } from './revision.ts'
import type { Workspace } from './workspace.ts'

/** The piece belongs to another part of the same table if the row moves. */
export interface Alteration {
  readonly piece: Piece
  readonly revision: Revision
}

export async function updatePieces(
  space: Workspace,
  table: PartTable,
  alterations: readonly Alteration[],
): Promise<void> {
  const slotsFor = ({ piece, revision }: Alteration): Slot[] =>
    table.slots.filter(({ field, mapping }) => {
      const comesAlong = piece.table !== table && mapping.write && !field.generated
      return revision.assigned.has(field) || comesAlong
    })
  const shapeOf = (alteration: Alteration): string =>
    JSON.stringify([alteration.piece.table.part.name, slotsFor(alteration).map(({ field }) => field.name)])

  for (const alike of groupBy(alterations, shapeOf).values()) {
    const slots = slotsFor(must(alike[0]))
    const rows = await toLocal(
      space,
      table,
      slots,
      alike.map(({ revision }) => must(revision.after)),
    )
    const planned = alike.map((alteration, index) => ({
      piece: alteration.piece,
      assignments: assignmentsOf(table, slots, must(rows[index]), alteration),
    }))
    const same = groupBy(planned, ({ assignments }) => JSON.stringify(assignments.map(({ op, value }) => [op, value])))
    for (const group of same.values()) {
      const { piece, assignments } = must(group[0])
      const owner = piece.table
      const own = assignments.map((assignment) => ({
        ...assignment,
        column: { ...assignment.column, table: owner.ref },
      }))
      await writeMatching(
        owner,
        group.map((one) => one.piece),
        (match) => space.write(owner, { kind: 'update', table: owner.ref, match, assignments: own }),
      )
    }
  }
}

export function deletePieces(space: Workspace, table: PartTable, pieces: readonly Piece[]): Promise<void> {
  return writeMatching(table, pieces, (match) => space.write(table, { kind: 'delete', table: table.ref, match }))
}

function assignmentsOf(table: PartTable, slots: readonly Slot[], row: NamedRow, alteration: Alteration): Assignment[] {
  const { piece, revision } = alteration
  const stays = piece.table === table
  const edits = table.encode(slots, row, stays ? piece.cells : [])
  if (!stays) for (const [position, value] of table.fixed) edits.set(position, value)
  return [...edits].map(([position, value]) => {
    const column = table.column(position)
    const slot = slots.find(({ positions }) => positions.includes(position))
    const adds = stays && slot && revision.increments?.has(slot.field) && table.adds(slot)
    const addend = adds ? addendOf(column.type, piece.cells[position] ?? null, value, slot, alteration) : null
    return addend === null ? { column, op: 'set', value } : { column, op: 'add', value: addend }
  })
}

/** What takes the cell to its new value, or null if it must be set. */
function addendOf(type: TypeName, from: Cell, to: Value, { field }: Slot, { revision }: Alteration): Value {
  if (from === null || to === null || from instanceof BadValue) return null
  if (type === 'float') {
    const increment = revision.increments?.get(field) ?? null
    return field.type === 'float' && Number(from) + Number(increment) === to ? increment : null
  }
  const addend = cast('numeric', type, subtractDecimals(String(to), String(from)))
  return addend instanceof BadValue ? null : addend
}

/** Where rows cannot be locked, a write matches every column that was read, and so compares before it sets. */
async function writeMatching(
  table: PartTable,
  pieces: readonly Piece[],
  write: (match: RowMatch) => Promise<{ readonly count: number }>,
): Promise<void> {
  const compared = table.locks ? table.identity : table.content
  const goodIn = ({ cells }: Piece): number[] => compared.filter((position) => !(cells[position] instanceof BadValue))
  for (const alike of groupBy(pieces, (piece) => goodIn(piece).join()).values()) {
    const first = must(alike[0])
    const positions = goodIn(first)
    const { count } = await write({
      columns: positions.map((position) => table.column(position)),
      tuples: alike.map(({ cells }) => positions.map((position) => (cells[position] ?? null) as Value)),
    })
    if (count > alike.length) throw ambiguous(table.entity, first.values, `twice in ${table.part.name}`)
    if (count < alike.length) {
      throw new EntenteError(
        'CONFLICT',
        `a row of ${table.entity.name} changed in ${table.part.source} while it was being written`,
      )
    }
  }
}
