/** Keeps a key unique across all the parts of its entity. */
import type { Entity, Part } from '../catalog/index.ts'
import { EntenteError } from '../runtime/index.ts'
import {
  candidates,
  covering,
  deletePartRows,
  describeKey,
  keyIn,
  pick,
  type RowRevision,
  type RowStore,
  readPartRows,
  rowOf,
  targetsOf,
  toUpdate,
  trailingParts,
  tuplesOf,
} from '../storage/index.ts'
import type { NamedRow, Value } from '../values/index.ts'

/** `stored`: the rows are in their targets already, because a source had to make their keys. */
export async function assertKeysFree(
  store: RowStore,
  entity: Entity,
  revisions: readonly RowRevision[],
  stored: boolean,
): Promise<void> {
  if (revisions.length === 0) return
  const targetsByKey = new Map<Value, readonly Part[]>()
  const own = new Set<Value>()
  for (const { before, after = {}, targets } of revisions) {
    const key = keyIn(after, entity.key)
    if (targetsByKey.has(key)) throw taken(entity, after)
    targetsByKey.set(key, targets)
    if (before) own.add(keyIn(before.row, entity.key))
  }

  const from = store.narrow(entity.from)
  const trailing = trailingParts(from)
  const guarded = new Set<Part>()
  for (const part of targetsOf(revisions)) {
    if (stored || (!trailing.includes(part) && (await store.tables.of(entity, part)).guardsKey)) guarded.add(part)
  }
  const unguarded = (row: NamedRow, targets = targetsByKey.get(keyIn(row, entity.key))): Part[] =>
    candidates(from, pick(row, entity.key)).filter((part) => !guarded.has(part) || !targets?.includes(part))
  const isDoubtful = ({ after = {}, targets }: RowRevision): boolean =>
    unguarded(after, targets).length > 0 && !own.has(keyIn(after, entity.key))

  const rows = revisions.filter(isDoubtful).map(({ after = {} }) => after)
  const doubtful = tuplesOf(rows, entity.key)
  if (doubtful.length === 0) return
  await store.schedule.read(entity, covering(entity.key, doubtful), toUpdate)
  const keys = doubtful.map((tuple) => rowOf(entity.key, tuple))
  const found = await readPartRows(store, entity, keys, toUpdate, unguarded)
  const partRows = [...found.values()].flatMap((held) => [...held.values()])
  const duplicate = partRows.find(({ table }) => !trailing.includes(table.part))
  if (duplicate) throw taken(entity, duplicate.values)
  // A local application has deleted these rows from the first copy, unless that is about to refuse the new ones.
  for (const partRow of partRows) await deletePartRows(store, partRow.table, [partRow])
}

function taken({ name, key }: Entity, row: NamedRow): EntenteError {
  return new EntenteError(
    'CONSTRAINT_VIOLATION',
    `${name} already has a row with ${describeKey(row, key)} (${name}_pkey)`,
    {
      discreet: `${name} already has a row with this key (${name}_pkey)`,
    },
  )
}
