import type { Document } from 'mongodb'
import type { Column, LocalFilter, Ordering, Select } from '../../../src/source/index.ts'
import { type Comparator, type Params, type Row, type RowTest, resolve } from '../../../src/values/index.ts'
import { comparisonOf, irregular, nullMatch } from './comparisons.ts'
import { joinLocally, scanJoined } from './joins.ts'
import type { ColumnLayout } from './layout.ts'
import type { RowBatches, RowRange } from './post-processing.ts'
import { type PipelineRunner, type PipelineScan, scanRows, showing, valuesOf } from './scan.ts'

/** One run of a select, with its parameters. */
export class SelectRun {
  readonly passes: RowTest<Row>

  constructor(
    readonly select: Select,
    readonly layout: ColumnLayout,
    readonly params: Params,
    readonly fetch: PipelineRunner,
  ) {
    this.passes = layout.test(select.where, params)
  }

  /** Scans the select's tables with a filter. */
  scan(where: LocalFilter): PipelineScan {
    const { select, layout, params } = this
    return select.joins?.length ? scanJoined(select, layout, where, params) : scanRows(select.from, where, params)
  }

  window(compare: Comparator<Row>): RowRange {
    const { offset, limit } = this.select
    const start = offset ? resolve(offset, this.params) : 0
    return { start, end: start + (limit ? resolve(limit, this.params) : Number.POSITIVE_INFINITY), compare }
  }

  /** The expression for a row's values, as an array. */
  values(scan: PipelineScan): unknown[] {
    return valuesOf(scan, this.layout.columns)
  }

  /** Just the rows that satisfy the filter. */
  async *rows(scan: PipelineScan): RowBatches {
    const { select, layout, fetch, params } = this
    for await (const documents of fetch(showing(scan, layout.columns))) {
      const rows: Row[] = []
      const unsure: Row[] = []
      for (const { r, u } of documents) (u ? unsure : rows).push(layout.decode(r))
      const joined = unsure.length > 0 ? rows.concat(await joinLocally(select, layout, unsure, fetch, params)) : rows
      yield joined.filter(this.passes)
    }
  }
}

/**
 * The stage that sets the flag `odd` on each document for which `recheckIf` holds or one of the columns is irregular.
 * `keyOf` gives the expression for a column's sort key after that stage, which is null in a flagged document.
 */
export function flagIrregular(
  scan: PipelineScan,
  columns: readonly Column[],
  recheckIf: readonly unknown[],
  kept: Document,
) {
  const distinct = [...new Set(columns)]
  const values = valuesOf(scan, distinct)
  const reasons = [...recheckIf, ...distinct.map((column, index) => irregular(column, values[index]))]
  const odd = { $or: [...new Map(reasons.map((reason) => [JSON.stringify(reason), reason])).values()] }
  const fields = Object.fromEntries(values.map((value, index) => [`v${index}`, { $ifNull: [value, null] }]))
  return {
    stage: { $project: { _id: 0, ...kept, ...fields, odd } },
    keyOf: (column: Column): Document => ({
      $cond: ['$odd', null, comparisonOf(column)?.key(`$v${distinct.indexOf(column)}`)],
    }),
  }
}

/** The fields to add for an order, and the `$sort` on them. The server itself always puts nulls lowest. */
export function sortKeys(order: readonly Ordering[], keyOf: (key: Ordering) => unknown) {
  const fields: Document = {}
  const sort: Document = {}
  for (const [index, key] of order.entries()) {
    if (key.nullsFirst === key.descending) {
      fields[`n${index}`] = nullMatch(keyOf(key))
      sort[`n${index}`] = key.nullsFirst ? -1 : 1
    }
    fields[`k${index}`] = keyOf(key)
    sort[`k${index}`] = key.descending ? -1 : 1
  }
  return { fields, sort }
}
