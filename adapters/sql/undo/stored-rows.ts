/** One table's rows as images, within a branch. */
import { chunksOf, must } from '../../../src/runtime/index.ts'
import type { Change, Image, UndoObstacle, Update } from '../../../src/source/index.ts'
import type { Parameter, RawRow, Referrer, SqlColumn, SqlCommand, SqlTable } from '../compiler/contract.ts'
import { resultList } from '../compiler/select.ts'
import type { Send, SqlResult } from '../driver/connection.ts'
import type { DatabaseServer } from '../driver/server.ts'

/** What a branch gives to the code that writes for it. */
export interface BranchContext {
  readonly server: DatabaseServer
  readonly signal: AbortSignal
  readonly send: Send
  /** Is not cancelled by the signal: for what cannot be rolled back, and so must be seen to its end. */
  readonly sendToTheEnd: Send
  /** Tells the branch that its journal lacks a write, so that it must not commit ahead of the decision. */
  readonly noteObstacle: (obstacle: UndoObstacle) => void
}

const imagesPerStatement = 200

export const valuesKey = (image: Image, columns: readonly string[]): string =>
  JSON.stringify(columns.map((name) => image[name] ?? null))

export const rowsIn = (results: readonly SqlResult[]): RawRow[] => results.flatMap(({ rows }) => rows)

export const countIn = (results: readonly SqlResult[]): number => results.reduce((sum, { count }) => sum + count, 0)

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

  /** Of a row that starts with `output`. */
  readonly imageOf = (row: RawRow): Image => {
    const { images } = this.context.server.driver
    const entries = this.columns.map((column, at) => [
      column.name,
      row[at] === null ? null : images.text(column, row[at]),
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

  /** The same in the images' order, each with `output`, then `extra`. */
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
    const { driver, options } = this.context.server
    const lock = driver.singleWriter || options.readOnly || this.table.rowLocks === false ? '' : ' for update'
    const select = `select ${resultList([...this.output, ...extra])} from ${this.table.sql}`
    return rowsIn(await send(this.#among(names, images, (where) => `${select} where ${where}${lock}`)))
  }

  /** The table that has this cascading foreign key to ours. */
  childBy({ id }: Referrer): StoredRows {
    const table = this.root.cascadeTargets.get(id)
    if (table) return new StoredRows(this.context, table, this.root)
    throw this.context.server.error('NOT_UNDOABLE', `the cascades of ${this.root.name.table} cannot be followed`)
  }

  /** The table that has this foreign key to ours, and its rows that refer to these. */
  async referring(
    referrer: Referrer,
    parents: readonly Image[],
    send = this.context.send,
  ): Promise<[StoredRows, Image[]]> {
    const child = this.childBy(referrer)
    const references = parents
      .map((parent) => referrer.targetColumns.map((name) => parent[name] ?? null))
      .filter((values) => !values.includes(null))
      .map((values): Image => Object.fromEntries(referrer.columns.map((name, at) => [name, values[at] ?? null])))
    return [child, (await child.#select(referrer.columns, references, [], send)).map(child.imageOf)]
  }

  /** The condition that the columns are as in the image. Its parameters are added to `params`. */
  equal(names: readonly string[], image: Image, params: Parameter[]): string {
    const { images, compiler } = this.context.server.driver
    if (names.length === 0) throw this.context.server.error('NOT_UNDOABLE', `${this.table.name.table} has no key`)
    const conditions = names.map((name) => {
      if ((image[name] ?? null) === null) return `${compiler.quote(name)} is null`
      const placeholder = this.bind(name, image, params)
      return `${compiler.quote(name)} = ${images.slot?.(this.column(name), placeholder) ?? placeholder}`
    })
    return conditions.join(' and ')
  }

  /** Adds the column's value to `params`, and answers its placeholder. */
  bind(name: string, image: Image, params: Parameter[]): string {
    const { images, placeholder } = this.context.server.driver
    const text = image[name] ?? null
    const mark = placeholder(params.push(text === null ? null : images.parameter(this.column(name), text)))
    return (text !== null && images.cast?.(text, mark)) || mark
  }

  /** The condition that finds this row. Where the row could not be locked, it must also be unchanged. */
  only(image: Image, params: Parameter[]): string {
    const { images, compiler } = this.context.server.driver
    const conditions = [this.equal(this.table.identity, image, params)]
    for (const column of this.table.transactional ? [] : this.columns) {
      if (!Object.hasOwn(image, column.name)) continue
      const condition = must(images.predictor).holds(column, compiler.quote(column.name), image[column.name] ?? null)
      conditions.push(condition.sql)
      params.push(...condition.params)
    }
    return conditions.join(' and ')
  }

  /** The update, of this row alone. */
  updateOf(update: Update, image: Image): SqlCommand {
    const everyRow = { columns: [], tuples: [[]] }
    const { sql, params } = must(this.context.server.driver.compiler.update({ ...update, match: everyRow })[0])
    return { sql: `${sql} and ${this.only(image, params)}`, params }
  }

  deleteOf(image: Image): SqlCommand {
    const params: Parameter[] = []
    return { sql: `delete from ${this.table.sql} where ${this.only(image, params)}`, params }
  }

  deletesOf(images: readonly Image[]): SqlCommand[] {
    return this.#among(this.table.identity, images, (where) => `delete from ${this.table.sql} where ${where}`)
  }

  #among(names: readonly string[], images: readonly Image[], statement: (where: string) => string): SqlCommand[] {
    const distinct = [...new Map(images.map((image) => [valuesKey(image, names), image])).values()]
    return Array.from(chunksOf(distinct, imagesPerStatement), (chunk) => {
      const params: Parameter[] = []
      const sql = statement(chunk.map((image) => this.equal(names, image, params)).join(' or '))
      return { sql, params, once: chunk.length > 1 && chunk.length < imagesPerStatement }
    })
  }
}

/** How an engine's stored values are spelt in images. The decision log keeps these texts, so they must never change. */
export interface ImageFormat {
  /** The expression that reads the column, whose quoted name is `sql`. */
  select(column: SqlColumn, sql: string): string
  text(column: SqlColumn, cell: unknown): string
  /** What stores exactly the value that had this text. */
  parameter(column: SqlColumn, text: string): Parameter
  /** The placeholder with a cast, if the parameter for this text needs one to be stored as it was. */
  cast?(text: string, placeholder: string): string | undefined
  /** The placeholder, with the cast that comparing it with the column needs. */
  slot?(column: SqlColumn, placeholder: string): string
  /** Needed if the engine has tables without transactions, or writes without `RETURNING`. */
  readonly predictor?: WritePredictor
}

/** Tells what a write will store before it has run. */
export interface WritePredictor {
  /** The text that the column will have once it is given this parameter, if that is certain. */
  stored(column: SqlColumn, parameter: NonNullable<Parameter>): string | undefined
  /** The condition that the column has exactly this text. */
  holds(column: SqlColumn, sql: string, text: string | null): SqlCommand
  /** The next values of the table's counter. They are not reserved. */
  nextKeys(send: Send, table: SqlTable, counter: string, count: number): Promise<string[]>
}
