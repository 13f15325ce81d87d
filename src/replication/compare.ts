/** Finds the keys at which one copy differs from another. It takes no locks, and holds one batch of rows at a time. */
import type { Field } from '../catalog/model.ts'
import { alone, isSame } from '../dml/repair.ts'
import type { Queries, RunContext } from '../executor/contract.ts'
import type { RowSet } from '../query/query.ts'
import { chunksOf } from '../runtime/collections.ts'
import { cellOf, covering, keyIn, rowOf, type Tuple, tuplesOf } from '../storage/rows.ts'
import { always } from '../values/filter.ts'
import { param } from '../values/operand.ts'
import type { NamedRow } from '../values/types.ts'
import { batchRows } from './bounds.ts'
import type { Replica } from './groups.ts'

/** First the rows that `copy` has in excess, since they may hold unique values that the others need. */
export async function* differingKeys(
  queries: Queries,
  context: RunContext,
  original: Replica,
  copy: Replica,
): AsyncIterable<Tuple[]> {
  const { entity, form } = copy.group
  const { key } = entity
  const rowsOf = (one: Replica, where: RowSet['where']): RowSet => ({
    entity: alone(entity, one.form),
    origin: 'all',
    where,
    order: [],
    distinctOn: [],
  })

  /** The keys of the rows of `one` that have no equal in `other`, in these fields. */
  async function* unmatched(one: Replica, other: Replica, fields: readonly Field[]): AsyncIterable<Tuple[]> {
    for await (const batch of queries.prepareRows(rowsOf(one, always), fields).stream([], context)) {
      for (const some of chunksOf(batch, batchRows)) {
        const rows = some.map((cells) => rowOf(fields, cells))
        const twins = new Map((await lookUp(other, fields, rows)).map((twin) => [keyIn(twin, key), twin]))
        const differs = (row: NamedRow): boolean => {
          const twin = twins.get(keyIn(row, key))
          return !twin || fields.some((field) => !isSame(cellOf(row, field), cellOf(twin, field)))
        }
        const keys = tuplesOf(rows.filter(differs), key)
        if (keys.length > 0) yield keys
      }
    }
  }

  async function lookUp(one: Replica, fields: readonly Field[], rows: readonly NamedRow[]): Promise<NamedRow[]> {
    const params: unknown[] = []
    const where = covering(key, tuplesOf(rows, key), (value) => param(params.push(value) - 1))
    const found = await queries.prepareRows(rowsOf(one, where), fields).run(params, context)
    return found.map((cells) => rowOf(fields, cells))
  }

  yield* unmatched(copy, original, key)
  yield* unmatched(original, copy, [...form.fields])
}
