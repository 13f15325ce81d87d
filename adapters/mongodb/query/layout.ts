import { type Column, isAggregate, type LocalFilter, type LocalLeaf, type Select } from '../../../src/source/index.ts'
import {
  conditionTest,
  filterTest,
  keyOf,
  leavesOf,
  type Params,
  type Row,
  type RowTest,
  resolve,
} from '../../../src/values/index.ts'
import { decode } from '../bson/decode.ts'
import { type Doc, elementsAt, valueAt, withValue } from '../bson/document.ts'

export function columnsOf(filter: LocalFilter): Column[] {
  return leavesOf(filter).flatMap((leaf) => {
    if (leaf.kind === 'exists') return []
    return leaf.kind === 'tuples' ? leaf.columns : [leaf.ref]
  })
}

const sameColumn = (a: Column, b: Column): boolean => a.table === b.table && a.name === b.name && a.type === b.type

/** The columns that are fetched for a statement: its outputs, and those that the adapter filters, sorts or joins by. */
export class ColumnLayout {
  readonly columns: readonly Column[]
  readonly #paths: readonly (readonly string[])[]

  constructor(columns: readonly Column[]) {
    this.columns = columns.filter((column, index) => columns.findIndex((other) => sameColumn(column, other)) === index)
    this.#paths = this.columns.map((column) => column.name.split('.'))
  }

  static of(select: Select): ColumnLayout {
    const { output, order = [], groupBy = [], per = [], joins = [], where } = select
    const shown = [...output, ...order.map(({ by }) => by)].flatMap((o) => (isAggregate(o) ? (o.column ?? []) : o))
    const joining = joins.flatMap((join) => [...join.on.flat(), ...columnsOf(join.where)])
    return new ColumnLayout([...shown, ...groupBy, ...per, ...joining, ...columnsOf(where)])
  }

  indexOf(column: Column): number {
    return this.columns.findIndex((other) => sameColumn(column, other))
  }

  /** Takes these columns' cells out of a row. */
  picker(columns: readonly Column[]): (row: Row) => Row {
    const places = columns.map((column) => this.indexOf(column))
    return (row) => places.map((place) => row[place] ?? null)
  }

  /** Turns the values that a pipeline gave into cells, in place. */
  decode(values: unknown[]): Row {
    for (const [index, { type }] of this.columns.entries()) values[index] = decode(type, values[index])
    return values as Row
  }

  /** The rows of a whole document: one, or one for each element of the unnested array. */
  rowsOf(doc: Doc, unnest: string | undefined): Row[] {
    const path = unnest?.split('.')
    const views = path ? elementsAt(doc, path).map((element) => withValue(doc, path, element)) : [doc]
    return views.map((view) => this.decode(this.#paths.map((names) => valueAt(view, names))))
  }

  /** Evaluates the filter exactly, except that `exists` counts as satisfied. */
  test(filter: LocalFilter, params: Params): RowTest<Row> {
    return filterTest(filter, (leaf: LocalLeaf): RowTest<Row> => {
      if (leaf.kind === 'exists') return () => true
      if (leaf.kind === 'tuples') {
        const [keys, pick] = [new Set(resolve(leaf.operand, params).map(keyOf)), this.picker(leaf.columns)]
        return (row) => keys.has(keyOf(pick(row)))
      }
      const [test, place] = [conditionTest(leaf, params), this.indexOf(leaf.ref)]
      return (row) => test(row[place] ?? null)
    })
  }
}
