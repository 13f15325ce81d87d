import type { LocalFilter, TableRef } from '../../../src/source/select.ts'
import { conjunctsOf } from '../../../src/values/filter.ts'
import { type Params, resolve } from '../../../src/values/operand.ts'
import { collectionOf } from '../introspection/collection.ts'
import { ColumnLayout, columnsOf } from '../query/layout.ts'
import { scanDocuments } from '../query/scan.ts'
import type { DocumentSearch } from './store.ts'

/** The search for the documents that have a row which satisfies the filter. */
export function searchFor(table: TableRef, where: LocalFilter, params: Params): DocumentSearch {
  const layout = new ColumnLayout(columnsOf(where))
  const test = layout.test(where, params)
  return {
    pipeline: scanDocuments(table, where, params),
    passes: (doc) => layout.rowsOf(doc, table.unnest).some(test),
    most: collectionOf(table).shardKey.length === 0 ? idsNamed(where, params) : undefined,
  }
}

/** How many values of `_id` the filter allows, if it lists them. */
function idsNamed(where: LocalFilter, params: Params): number | undefined {
  for (const filter of conjunctsOf(where)) {
    if (!columnsOf(filter).some(({ name }) => name === '_id')) continue
    if (filter.kind === 'compare' && filter.op === 'eq') return 1
    if (filter.kind === 'tuples' || (filter.kind === 'in' && !filter.negated)) {
      return resolve<readonly unknown[]>(filter.operand, params).length
    }
  }
  return undefined
}
