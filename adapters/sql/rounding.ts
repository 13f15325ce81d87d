/** Text for a type that Entente does not know is parsed by the engine, which would round it without a word. */

import { groupBy } from '../../src/runtime/collections.ts'
import type { Column } from '../../src/source/select.ts'
import type { Write } from '../../src/source/write.ts'
import type { Value } from '../../src/values/types.ts'
import { cannotHold } from './codecs/capacity.ts'
import { lastOf } from './driver/connection.ts'
import type { BranchContext } from './undo/stored-rows.ts'

export async function assertUnrounded({ server, send }: BranchContext, write: Write): Promise<void> {
  const { compiler } = server.driver
  for (const [column, values] of valuesIn(write)) {
    const texts = values.filter((value) => value !== null).map(String)
    const check = texts.length > 0 ? compiler.rounded?.(column, [...new Set(texts)]) : undefined
    const [rounded] = check ? lastOf(await send([check])).rows : []
    if (rounded)
      throw cannotHold(`${write.table.info.name.table}.${column.name}`, String(rounded[0]), 'it would be rounded')
  }
}

function valuesIn(write: Write): (readonly [Column, Value[]])[] {
  if (write.kind === 'delete') return []
  if (write.kind === 'insert')
    return write.columns.map((column, at) => [column, write.rows.map((row) => row[at] ?? null)])
  const assignments = (write.kind === 'update' ? [write] : write.updates).flatMap((one) => one.assignments)
  const settings = groupBy(
    assignments.filter(({ op }) => op === 'set'),
    ({ column }) => column,
  )
  return [...settings].map(([column, same]) => [column, same.map(({ value }) => value)])
}
