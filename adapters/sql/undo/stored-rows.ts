/**
 * Reads and addresses one table's rows by their images, within a branch. An image is a row's stored values as text, in
 * the engine's `ImageFormat`; the journal keeps one from before and one from after each change.
 */
import { chunksOf, must } from '../../../src/runtime/index.ts'
import type { Change, Image, UndoObstacle, Update } from '../../../src/source/index.ts'
import type { Parameter, RawRow, Referrer, SqlColumn, SqlCommand, SqlTable } from '../compiler/contract.ts'
import type { ParameterCast, SqlNode, TableNode } from '../compiler/sql-node.ts'
import { conjunction, fragment, parameter, separated, singleUseIf } from '../compiler/sql-node.ts'
import { rowsIn, type Send } from '../driver/connection.ts'
import type { DatabaseServer } from '../driver/server.ts'

/** What a branch gives to the code that writes for it. */
export interface BranchContext {
  readonly server: DatabaseServer
  readonly signal: AbortSignal
  readonly send: Send
  /** Ignores the signal. It is for statements that cannot be rolled back, whose outcome must be known. */
  readonly sendUncancellable: Send
  /** Tells the branch that its journal lacks a write, so that it must not commit ahead of the decision. */
  readonly noteObstacle: (obstacle: UndoObstacle) => void
}

const imagesPerStatement = 200

export const valuesKey = (image: Image, columns: readonly string[]): string =>
  JSON.stringify(columns.map((name) => image[name] ?? null))

export class StoredRows {
  /** The columns of an image. One that is computed from the others is left out, unless it is a key. */
  readonly columns: readonly SqlColumn[]
  /** The expressions that read them. */
  readonly output: readonly string[]
  readonly volatile: readonly string[]

  /** `root` is the table whose write has cascaded to this one. With `keyOnly`, an image has just the identity. */
  constructor(
    readonly context: BranchContext,
    readonly table: SqlTable,
    readonly root: SqlTable = table,
    keyOnly = false,
  ) {
    const { images, compiler } = context.server.driver
    const keys = [...table.identity, ...table.referrers.flatMap(({ targetColumns }) => targetColumns)]
    this.columns = table.columns.filter(({ name, computed }) =>
      keyOnly ? table.identity.includes(name) : !computed || keys.includes(name),
    )
    this.output = this.columns.map((column) => images.select(column, compiler.quote(column.name)))
    this.volatile = this.columns.filter((column) => column.volatile).map(({ name }) => name)
  }

  column(name: string): SqlColumn {
    const column = this.table.columns.find((candidate) => candidate.name === name)
    if (!column) throw this.context.server.error('BAD_CONFIG', `${this.table.name.table} has no column ${name}`)
    return column
  }

  /** The image of a result row that starts with the `output` columns. */
  readonly imageOf = (row: RawRow): Image => {
    const { images } = this.context.server.driver
    const entries = this.columns.map((column, index) => [
      column.name,
      row[index] === null ? null : images.text(column, row[index]),
    ])
    return Object.fromEntries(entries)
  }

  readonly keyOf = (image: Image): string => valuesKey(image, this.table.identity)

  change(before: Image | null, after: Image | null): Change {
    return { table: this.table.name, identity: this.table.identity, volatile: this.volatile, before, after }
  }

  /** The rows with the identities of these images, locked, in any order. */
  async current(images: readonly Image[], send = this.context.send): Promise<Image[]> {
    return (await this.#select(this.table.identity, images, [], send)).map(this.imageOf)
  }

  /** Like `current`, but in the images' order, as result rows with the `output` columns and then `extra`. */
  async readBack(images: readonly Image[], extra: readonly string[]): Promise<RawRow[]> {
    const found = await this.#select(this.table.identity, images, extra, this.context.send)
    const byKey = new Map(found.map((row) => [this.keyOf(this.imageOf(row)), row]))
    return images.map((image) => byKey.get(this.keyOf(image))).filter((row) => row !== undefined)
  }

  /** The rows whose `names` are as in one of the images, locked. Each has `output`, then `extra`. */
  async #select(
    names: readonly string[],
    images: readonly Image[],
    extra: readonly string[],
    send: Send,
  ): Promise<RawRow[]> {
    if (images.length === 0) return []
    const from: TableNode = { kind: 'table', table: this.table }
    const lock = this.context.server.options.readOnly
      ? undefined
      : ({ mode: 'update', wait: true, tables: [from] } as const)
    const columns = [...this.output, ...extra]
    return rowsIn(await send(this.#among(names, images, (where) => ({ kind: 'select', columns, from, where, lock }))))
  }

  /** The table that has this cascading foreign key to ours. */
  childBy({ id }: Referrer): StoredRows {
    const table = this.root.cascadeTargets.get(id)
    if (table) return new StoredRows(this.context, table, this.root)
    throw this.context.server.error('NOT_UNDOABLE', `the cascades of ${this.root.name.table} cannot be followed`)
  }

  /** The table that has this foreign key to ours, and its rows that refer to the parents, locked. */
  async referring(
    referrer: Referrer,
    parents: readonly Image[],
    send = this.context.send,
  ): Promise<[StoredRows, Image[]]> {
    const child = this.childBy(referrer)
    const references = parents
      .map((parent) => referrer.targetColumns.map((name) => parent[name] ?? null))
      .filter((values) => !values.includes(null))
      .map((values): Image => Object.fromEntries(referrer.columns.map((name, index) => [name, values[index] ?? null])))
    return [child, (await child.#select(referrer.columns, references, [], send)).map(child.imageOf)]
  }

  print(statement: SqlNode): SqlCommand {
    return this.context.server.driver.compiler.printer.print(statement)
  }

  /** The condition that the columns have the image's values. */
  equal(names: readonly string[], image: Image): SqlNode {
    const { images, compiler } = this.context.server.driver
    if (names.length === 0) throw this.context.server.error('NOT_UNDOABLE', `${this.table.name.table} has no key`)
    const conditions = names.map((name) => {
      if ((image[name] ?? null) === null) return `${compiler.quote(name)} is null`
      const cast = images.comparisonCast?.(this.column(name))
      return fragment`${compiler.quote(name)} = ${this.parameterFor(name, image, cast)}`
    })
    return separated(conditions, ' and ')
  }

  /** The image's value for a column, as a parameter. By default it is cast as storing it requires. */
  parameterFor(name: string, image: Image, cast?: ParameterCast): SqlNode {
    const { images } = this.context.server.driver
    const text = image[name] ?? null
    if (text === null) return parameter(null)
    return parameter(images.parameter(this.column(name), text), cast ?? images.storageCast?.(text))
  }

  /** The condition that finds this row. In a table without row locks, it also requires the row to be unchanged. */
  only(image: Image): SqlNode {
    const { images, compiler } = this.context.server.driver
    const compared = this.table.transactional ? [] : this.columns.filter(({ name }) => Object.hasOwn(image, name))
    return conjunction(
      this.equal(this.table.identity, image),
      ...compared.map((column) =>
        must(images.predictor).holds(column, compiler.quote(column.name), image[column.name] ?? null),
      ),
    )
  }

  /** The update, restricted to this one row. */
  updateOf(update: Update, image: Image, returning?: readonly string[]): SqlCommand {
    const assignments = this.context.server.driver.compiler.assignments(update)
    return this.print({ kind: 'update', table: this.table.sql, assignments, where: this.only(image), returning })
  }

  deleteOf(image: Image): SqlCommand {
    return this.print({ kind: 'delete', table: this.table.sql, where: this.only(image) })
  }

  deletesOf(images: readonly Image[]): SqlCommand[] {
    return this.#among(this.table.identity, images, (where) => ({ kind: 'delete', table: this.table.sql, where }))
  }

  #among(names: readonly string[], images: readonly Image[], statement: (where: SqlNode) => SqlNode): SqlCommand[] {
    const distinct = [...new Map(images.map((image) => [valuesKey(image, names), image])).values()]
    return Array.from(chunksOf(distinct, imagesPerStatement), (chunk) => {
      const alternatives = chunk.map((image) => this.equal(names, image))
      const isRareLength = chunk.length > 1 && chunk.length < imagesPerStatement
      return this.print(singleUseIf(isRareLength, statement(separated(alternatives, ' or '))))
    })
  }
}

/** How an engine's stored values are spelt in images. The decision log keeps these texts, so they must never change. */
export interface ImageFormat {
  /** The expression that reads the column, whose quoted name is `sql`. */
  select(column: SqlColumn, sql: string): string
  text(column: SqlColumn, cell: unknown): string
  /** The parameter that stores exactly the value that had this text. */
  parameter(column: SqlColumn, text: string): Parameter
  /** The cast that the parameter for this text needs, if any, to be stored as it was. */
  storageCast?(text: string): ParameterCast | undefined
  /** The cast that a parameter needs to be compared exactly with the column. */
  comparisonCast?(column: SqlColumn): ParameterCast
  /** Needed if the engine has tables without transactions, or writes without `RETURNING`. */
  readonly predictor?: WritePredictor
}

/** Tells what a write will store before it has run. */
export interface WritePredictor {
  /** The text that the column will have once it is given this parameter, if that is certain. */
  stored(column: SqlColumn, parameter: NonNullable<Parameter>): string | undefined
  /** The condition that the column has exactly this text. */
  holds(column: SqlColumn, sql: string, text: string | null): SqlNode
  /** The next values of the table's counter. They are not reserved. */
  nextKeys(send: Send, table: SqlTable, counter: string, count: number): Promise<string[]>
}
