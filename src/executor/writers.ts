/** Turns a query's shape, once, into functions that write an answer from fetched rows: as JSON text, or as objects. */
import type { AnswerShape } from '../planner/plan/shape.ts'
import { must } from '../runtime/errors.ts'
import { type Limits, limitExceeded } from '../runtime/limits.ts'
import { type Domain, present } from '../values/convert.ts'
import { padToScale } from '../values/decimal.ts'
import type { Row, Value } from '../values/types.ts'
import { type BlockRows, type ParentRows, rowsUnder } from './answer.ts'
import { positionOf } from './operators/operator.ts'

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

/** Text that is put together piece by piece is a tree of those pieces, many times its own size, until it is joined. */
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
