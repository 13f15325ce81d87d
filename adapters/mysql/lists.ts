/**
 * MySQL has no arrays. A list is filled up to one of a few lengths by repeating its last row, so that few
 * statements are prepared. A longer one is written out, and its statement is not kept.
 */
import { must } from '../../src/runtime/errors.ts'
import type { Comparand } from '../sql/codecs/codec.ts'
import type { Parameter } from '../sql/compiler/contract.ts'
import { type CommandBuilder, mark } from '../sql/compiler/template.ts'

const lengths = [8, 32, 128, 512]
const placeholdersMax = 16_384

const bracketed = (items: readonly string[]): string => (items.length === 1 ? must(items[0]) : `(${items.join(', ')})`)

export function among(
  comparands: readonly Comparand[],
  rows: readonly (readonly Parameter[])[],
  draft: CommandBuilder,
): string {
  return `${bracketed(comparands.map(({ sql }) => sql))} in (${listOf(comparands, rows, draft)})`
}

function listOf(
  comparands: readonly Comparand[],
  rows: readonly (readonly Parameter[])[],
  draft: CommandBuilder,
): string {
  const length = lengths.find((candidate) => candidate >= rows.length)
  if (length === undefined || draft.params.length + length * comparands.length > placeholdersMax) {
    draft.once = true
    const written = (row: readonly Parameter[]): string[] =>
      comparands.map(({ slot }, index) => slot.replace(mark, () => literal(must(row[index]))))
    return rows.map((row) => bracketed(written(row))).join(', ')
  }
  for (let index = 0; index < length; index++) draft.params.push(...must(rows[Math.min(index, rows.length - 1)]))
  const row = bracketed(comparands.map(({ slot }) => slot))
  return `${row}${`, ${row}`.repeat(length - 1)}`
}

/** Any text but the plainest is written in hexadecimal, which means the same in every SQL mode. */
function literal(parameter: NonNullable<Parameter>): string {
  if (typeof parameter === 'bigint' || Number.isSafeInteger(parameter)) return String(parameter)
  if (typeof parameter === 'number') return parameter.toExponential()
  if (typeof parameter !== 'string') return `x'${parameter.toString('hex')}'`
  return /^[\w .:-]*$/.test(parameter) ? `'${parameter}'` : `_utf8mb4 x'${Buffer.from(parameter).toString('hex')}'`
}
