/**
 * Makes a query's answer. It fetches the rows of each block for all its parents at once, writes them as JSON text or as
 * objects with functions compiled from the query's shape, and reports the stored values that do not fit their fields.
 */
import { partsOf } from '../catalog/index.ts'
import {
  type AnswerShape,
  type Attr,
  innerOf,
  outerOf,
  type PhysicalBlock,
  placeOf,
  type ValueOrigin,
  type ValueShape,
} from '../planner/index.ts'
import { EntenteError, type Limits, limitExceeded, must, quote } from '../runtime/index.ts'
import {
  BadValue,
  type Cell,
  type Domain,
  type Params,
  PlacedValue,
  padToScale,
  present,
  type Row,
  type Value,
} from '../values/index.ts'
import { errorsMax } from './bounds.ts'
import type { Answer } from './contract.ts'
import { type Execution, MemoryAccount } from './execution.ts'
import {
  addTo,
  append,
  joinKey,
  type KeyReader,
  keyCollector,
  keySender,
  type OperatorBuilder,
  positionOf,
  positionsOf,
} from './operators/operator.ts'

/** The rows of one block in one run. */
export interface BlockRows {
  readonly rows: readonly Row[]
  /** By the parent's key. Absent if all parents have the same rows. */
  readonly groups: ReadonlyMap<Value, readonly Row[]> | undefined
  readonly bytes: number
  readonly children: readonly BlockRows[]
}

/** The rows that an object of the answer is written from. The query itself is one row with no cells. */
export interface ParentRows {
  readonly layout: readonly Attr[]
  readonly children: readonly BlockFetcher[]
}

export interface BlockFetcher extends ParentRows {
  readonly parentKey: KeyReader
  fetch(run: Execution, params: Params, parents: readonly Row[]): Promise<BlockRows>
}

const noRows: readonly Row[] = []
export const queryRow: Row = []
const queryRows = [queryRow]

function rowsUnder(parent: Row, { parentKey }: BlockFetcher, { rows, groups }: BlockRows): readonly Row[] {
  return groups ? (groups.get(parentKey(parent)) ?? noRows) : rows
}

/** `builderOf` is asked once for each block, a parent before its children. */
export function fetcherOf(
  block: PhysicalBlock,
  parentLayout: readonly Attr[],
  builderOf: (block: PhysicalBlock) => OperatorBuilder,
): BlockFetcher {
  const builder = builderOf(block)
  const { observer } = builder
  const operator = builder.input(block.plan)
  const children = block.children.map((child) => fetcherOf(child, operator.layout, builderOf))
  const outer = positionsOf(parentLayout, outerOf(block.on))
  const keysOf = keyCollector(outer)
  const ownKey = joinKey(positionsOf(operator.layout, innerOf(block.on)))
  const send = block.keys && keySender(block.plan, operator, block.keys, builder)
  const { keysMax = Infinity } = block

  async function fetch(run: Execution, params: Params, parents: readonly Row[]): Promise<BlockRows> {
    const memory = new MemoryAccount(run)
    const rows: Row[] = []
    const groups = send && new Map<Value, Row[]>()
    const keep = (batch: Row[]): void => {
      memory.hold(batch)
      append(rows, batch)
      if (groups) for (const row of batch) addTo(groups, ownKey(row), row)
      if (rows.length > run.limits.answerRows) throw tooManyRows(run)
    }
    if (send) {
      const keys = keysOf(parents)
      if (keys.size <= keysMax) await send(run, params, [...keys.values()], keep)
      else {
        observer?.note(`switched: more than ${keysMax} parents, so all rows were read`)
        await operator.run(run, params, (batch) => keep(batch.filter((row) => keys.has(ownKey(row)))))
      }
    } else await operator.run(run, params, keep)
    const below = children.length > 0 && rows.length > 0 ? await fetchAll(children, run, params, rows) : []
    return { rows, groups, bytes: memory.bytes, children: below }
  }

  return { layout: operator.layout, children, parentKey: joinKey(outer), fetch }
}

async function fetchAll(
  fetchers: readonly BlockFetcher[],
  run: Execution,
  params: Params,
  parents: readonly Row[],
): Promise<BlockRows[]> {
  const [only] = fetchers
  if (only && fetchers.length === 1) return [await only.fetch(run, params, parents)]
  return Promise.all(fetchers.map((fetcher) => fetcher.fetch(run, params, parents)))
}

export async function fetchQuery(root: ParentRows, run: Execution, params: Params): Promise<BlockRows> {
  const fetched = {
    rows: queryRows,
    groups: undefined,
    bytes: 0,
    children: await fetchAll(root.children, run, params, queryRows),
  }
  checkSize(root, fetched, run)
  return fetched
}

const tooManyRows = ({ limits }: Execution): Error =>
  limitExceeded(limits, 'answerRows', 'the answer has too many rows')

/** Parents can share their children, so an answer can be far larger than the rows that it is written from. */
function checkSize(root: ParentRows, fetched: BlockRows, run: Execution): void {
  const { answerRows, memoryBytes } = run.limits
  const roughly = (of: BlockRows): number =>
    of.bytes + of.children.reduce((sum, child) => sum + of.rows.length * roughly(child), 0)
  if (roughly(fetched) <= Math.min(answerRows, memoryBytes)) return

  const total = { rows: 0, bytes: 0 }
  const visit = (level: ParentRows, { children }: BlockRows, lists: ReadonlyMap<readonly Row[], number>): void =>
    children.forEach((child, index) => {
      const fetcher = level.children[index] as BlockFetcher
      const written = new Map<readonly Row[], number>()
      let count = 0
      for (const [parents, times] of lists) {
        for (const parent of parents) {
          const rows = rowsUnder(parent, fetcher, child)
          if (child.children.length > 0) written.set(rows, (written.get(rows) ?? 0) + times)
          count += times * rows.length
        }
      }
      total.rows += count
      total.bytes += (count * child.bytes) / Math.max(1, child.rows.length)
      visit(fetcher, child, written)
    })
  visit(root, fetched, new Map([[fetched.rows, 1]]))
  if (total.rows > answerRows) throw tooManyRows(run)
  if (total.bytes > memoryBytes) throw limitExceeded(run.limits, 'memoryBytes', 'the answer is too large')
}

export type AnswerWriter<T> = (row: Row, fetched: BlockRows) => T

const needsEscape = /[^\x20\x21\x23-\x5b\x5d-\ud7ff]/

function spellerOf({ type, scale }: Domain): (value: NonNullable<Value>) => string {
  if (type === 'int' || type === 'float' || type === 'boolean' || type === 'json') return String
  if (type === 'string' || type === 'bytes')
    return (value) => (needsEscape.test(value as string) ? JSON.stringify(value) : `"${value}"`)
  return type === 'numeric' && scale ? (value) => `"${padToScale(value as string, scale)}"` : (value) => `"${value}"`
}

/** Aliases, and rows that many parents share, can make an answer far larger than the rows that it is written from. */
function checkLength(length: number, limits: Limits): void {
  if (length > limits.memoryBytes) throw limitExceeded(limits, 'memoryBytes', 'the answer is too long')
}

export function textWriter(shape: AnswerShape, level: ParentRows, limits: Limits): AnswerWriter<string> {
  switch (shape.kind) {
    case 'constant': {
      const text = JSON.stringify(shape.value)
      return () => text
    }
    case 'value': {
      const [index, spell] = [positionOf(level.layout, shape.attr), spellerOf(shape.domain)]
      return (row) => {
        const cell = row[index] ?? null
        return typeof cell === 'object' ? 'null' : spell(cell)
      }
    }
    case 'object': {
      const members = shape.members.map(([name, member], index) => ({
        label: `${index > 0 ? ',' : ''}${JSON.stringify(name)}:`,
        write: textWriter(member, level, limits),
      }))
      const witness = shape.present && positionOf(level.layout, shape.present)
      return (row, fetched) => {
        if (witness !== undefined && row[witness] === null) return 'null'
        let text = '{'
        for (const { label, write } of members) {
          text += label + write(row, fetched)
          checkLength(text.length, limits)
        }
        return `${text}}`
      }
    }
    default: {
      const fetcher = must(level.children[shape.block])
      const write = textWriter(shape.of, fetcher, limits)
      const names = shape.of.kind === 'object' ? shape.of.members.map(([name]) => name) : []
      const leastLength = JSON.stringify(names).length
      const absent = shape.kind === 'first' ? JSON.stringify(shape.absent) : undefined
      return (row, { children }) => {
        const child = children[shape.block] as BlockRows
        const rows = rowsUnder(row, fetcher, child)
        if (absent) return rows[0] ? write(rows[0], child) : absent
        checkLength(rows.length * leastLength, limits)
        return listText(rows, child, write, limits)
      }
    }
  }
}

/** V8 keeps concatenated strings as ropes, many times their flat size, so rows are joined in chunks of this many. */
const piecesMax = 256

function listText(rows: readonly Row[], fetched: BlockRows, write: AnswerWriter<string>, limits: Limits): string {
  const chunks: string[] = []
  let length = 0
  const writeRow = (row: Row): string => {
    const text = write(row, fetched)
    length += text.length
    checkLength(length, limits)
    return text
  }
  for (let start = 0; start < rows.length; start += piecesMax) {
    const chunk = rows.length > piecesMax ? rows.slice(start, start + piecesMax) : rows
    chunks.push(chunk.map(writeRow).join(','))
  }
  return `[${chunks.join(',')}]`
}

export function dataWriter(shape: AnswerShape, level: ParentRows): AnswerWriter<unknown> {
  switch (shape.kind) {
    case 'constant':
      return () => shape.value
    case 'value': {
      const index = positionOf(level.layout, shape.attr)
      return (row) => {
        const cell = row[index] ?? null
        return typeof cell === 'object' ? null : present(shape.domain, cell)
      }
    }
    case 'object': {
      const members = shape.members.map(([name, member]) => ({ name, write: dataWriter(member, level) }))
      // Copying a blank defines every member, so that assigning to one named `__proto__` is harmless.
      const blank = Object.fromEntries<unknown>(members.map(({ name }) => [name, null]))
      const witness = shape.present && positionOf(level.layout, shape.present)
      return (row, fetched) => {
        if (witness !== undefined && row[witness] === null) return null
        const object = { ...blank }
        for (const { name, write } of members) object[name] = write(row, fetched)
        return object
      }
    }
    default: {
      const fetcher = must(level.children[shape.block])
      const write = dataWriter(shape.of, fetcher)
      return (row, { children }) => {
        const child = children[shape.block] as BlockRows
        const rows = rowsUnder(row, fetcher, child)
        if (shape.kind === 'list') return rows.map((each) => write(each, child))
        return rows[0] ? write(rows[0], child) : shape.absent
      }
    }
  }
}

type Path = readonly (string | number)[]

const misfits = (cell: Cell, required: boolean): boolean => typeof cell === 'object' && (cell !== null || required)

/** Scans the fetched rows for bad values, so that the slower `errorsIn` runs only if there are some. */
export function detectorOf(shape: AnswerShape, level: ParentRows, witness?: number): (fetched: BlockRows) => boolean {
  switch (shape.kind) {
    case 'constant':
      return () => false
    case 'value': {
      const index = positionOf(level.layout, shape.attr)
      return ({ rows }) => {
        for (const row of rows) {
          if (misfits(row[index] ?? null, shape.required) && (witness === undefined || row[witness] !== null))
            return true
        }
        return false
      }
    }
    case 'object': {
      const own = shape.present ? positionOf(level.layout, shape.present) : witness
      const members = shape.members.map(([, member]) => detectorOf(member, level, own))
      return (fetched) => members.some((detect) => detect(fetched))
    }
    default: {
      const detect = detectorOf(shape.of, must(level.children[shape.block]))
      return ({ children }) => {
        const child = children[shape.block]
        return child !== undefined && detect(child)
      }
    }
  }
}

export function errorsIn(root: AnswerShape, rootLevel: ParentRows, all: BlockRows): Answer['errors'] {
  const errors: Answer['errors'][number][] = []
  let unreported: { readonly path: Path; count: number } | undefined

  function visit(shape: AnswerShape, level: ParentRows, row: Row, fetched: BlockRows, path: Path): void {
    const cellOf = (attr: ValueShape['attr']): Cell => row[positionOf(level.layout, attr)] ?? null
    if (shape.kind === 'constant') return
    if (shape.kind === 'value') {
      if (!misfits(cellOf(shape.attr), shape.required)) return
      if (errors.length < errorsMax)
        errors.push({ path, error: errorOf(shape.subject, cellOf(shape.attr), shape.subject.key.map(cellOf)) })
      else {
        unreported ??= { path, count: 0 }
        unreported.count++
      }
    } else if (shape.kind === 'object') {
      if (shape.present && cellOf(shape.present) === null) return
      for (const [name, member] of shape.members) visit(member, level, row, fetched, [...path, name])
    } else {
      const [fetcher, child] = [must(level.children[shape.block]), must(fetched.children[shape.block])]
      const rows = rowsUnder(row, fetcher, child)
      if (shape.kind === 'list')
        for (const [index, each] of rows.entries()) visit(shape.of, fetcher, each, child, [...path, index])
      else if (rows[0]) visit(shape.of, fetcher, rows[0], child, path)
    }
  }

  visit(root, rootLevel, queryRow, all, [])
  if (!unreported) return errors
  const message = `${unreported.count} more stored values do not fit their fields, and are null in the answer`
  return [...errors, { path: unreported.path, error: new EntenteError('BAD_SOURCE_VALUE', message) }]
}

function errorOf({ entity, field }: ValueOrigin, cell: Cell, key: readonly Cell[]): EntenteError {
  const name = field ? `${entity.name}.${field.name}` : entity.name
  const keyText = key.map(
    (part, index) => `${entity.key[index]?.name} = ${quote(part instanceof BadValue ? part.stored : part)}`,
  )
  const which = key.length > 0 ? `${name} of the row with ${keyText.join(', ')}` : name
  const discreet = `${name}: a stored value does not fit the field`
  const places = partsOf(entity.from).flatMap(({ source, table, mappings }) => {
    const columns = (field && mappings.get(field)?.columns) ?? []
    return columns.length > 0 ? [placeOf(source, table, columns)] : []
  })
  const where = `(${cell instanceof PlacedValue ? cell.place : places.join('; or ')})`
  const message =
    cell instanceof BadValue
      ? `${which}: the stored value ${quote(cell.stored)} ${cell.reason} ${where}. Correct it there; or, if it means null, map the column with nulls: [${quote(cell.stored)}]`
      : `${which}: no value is stored ${where}, but the field is not nullable. Store one, make the field nullable, or map the column with a default`
  return new EntenteError('BAD_SOURCE_VALUE', message, { discreet })
}
