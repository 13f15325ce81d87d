import { must } from '../runtime/index.ts'
import type { Assignment, Column, Delete, Insert, RowMatch, TableInfo, TableRef, Update } from '../source/index.ts'
import type { Cell, Typed, Value } from '../values/index.ts'

/** One use of a table under test, with the rows that it was given. */
export class TestTable {
  readonly ref: TableRef
  readonly columns: readonly Column[]
  readonly key: Column

  constructor(
    readonly info: TableInfo,
    columns: readonly Typed[],
    readonly rows: readonly (readonly Cell[])[],
  ) {
    this.ref = { info }
    this.columns = columns.map(({ name, type }) => ({ table: this.ref, name, type }))
    this.key = must(this.columns[0])
  }

  column(name: string): Column {
    return must(this.columns.find((column) => column.name === name))
  }

  insert(rows: readonly (readonly Value[])[]): Insert {
    return { kind: 'insert', table: this.ref, columns: this.columns, rows, returning: [] }
  }

  update(keys: readonly number[], name: string, op: Assignment['op'], value: Value): Update {
    const assignments = [{ column: this.column(name), op, value }]
    return { kind: 'update', table: this.ref, match: this.#byKeys(keys), assignments }
  }

  delete(keys: readonly number[]): Delete {
    return { kind: 'delete', table: this.ref, match: this.#byKeys(keys) }
  }

  #byKeys(keys: readonly number[]): RowMatch {
    return { columns: [this.key], tuples: keys.map((key) => [key]) }
  }
}
