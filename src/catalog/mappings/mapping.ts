/** How one part stores one field: built from the file, and built again once the table's columns are known. */

import { EntenteError, perObject, quote } from '../../runtime/index.ts'
import type { TableInfo } from '../../source/index.ts'
import { always, and, BadValue, type Cell, conditionTest, never, type Value } from '../../values/index.ts'
import { type ConfigPath, ConfigProblem, configValueAt } from '../config/problem.ts'
import type { ColumnSpec } from '../config/schema.ts'
import type { Entity, Field, Mapping } from '../model.ts'
import { exactly, further, isNull, MappingChain, untranslated } from './step.ts'
import { meaningSteps, retypingSteps, tidyingSteps } from './steps.ts'

export interface MappingSite {
  readonly field: Field
  /** Names the field in errors, as in `customer.balance`. */
  readonly what: string
  /** Names the table in errors, as in `north.clientes`. */
  readonly table: string
  readonly path: ConfigPath
  readonly crosswalk?: Entity | undefined
}

type Unfitted = Omit<Mapping, 'fitted'>

export function buildMapping(spec: ColumnSpec, site: MappingSite): Mapping {
  checkOptions(spec, site.path)
  const field: Field = site.crosswalk
    ? { name: site.field.name, type: 'string', nullable: true, generated: false }
    : site.field
  const build = (table?: TableInfo): Mapping => ({
    ...unfitted(spec, { ...site, field }, table),
    crosswalk: site.crosswalk,
    fitted,
  })
  const fitted = perObject<TableInfo, Mapping>(build)
  return build()
}

function unfitted(spec: ColumnSpec, site: MappingSite, table: TableInfo | undefined): Unfitted {
  if (spec.constant !== undefined) return constant(spec, site)
  return spec.columns ? severalColumns(spec, site, table) : oneColumn(spec, site, table)
}

const rivals = [['factor', 'offset'], ['codes'], ['format', 'zone'], ['lookup'], ['read']] as const

function checkOptions(spec: ColumnSpec, path: ConfigPath): void {
  const has = (key: keyof ColumnSpec): boolean => spec[key] !== undefined
  const refuse = (key: string, problem: string): never => {
    throw new ConfigProblem([...path, key], problem)
  }
  const other = (Object.keys(spec) as (keyof ColumnSpec)[]).find((key) => key !== 'constant' && has(key))
  if (has('constant') && other) refuse(other, 'cannot go with "constant"')
  if (has('column') && has('columns')) refuse('columns', 'cannot go with "column"')
  const [first, second] = rivals.flatMap((keys) => [...keys].find(has) ?? [])
  if (second) refuse(second, `cannot go with "${first}"; "read" and "write" can do both`)
  if (has('write') && !has('read')) refuse('write', 'needs "read"')
  if (has('lookup') && has('default')) refuse('default', 'cannot go with "lookup"')
  if (has('part') && has('columns')) refuse('part', 'cannot go with "columns"')
  if (has('part') && !spec.separator) refuse('part', 'needs a "separator" that is not empty')
  if (has('columns') && !has('separator')) refuse('columns', 'needs a "separator"')
  if (has('separator') && !has('part') && !has('columns')) refuse('separator', 'needs "part" or "columns"')
}

function cannotHold({ what, table }: MappingSite, value: Value, reason: string): EntenteError {
  return new EntenteError('BAD_INPUT', `${what}: ${table} cannot hold ${quote(value)}: ${reason}`)
}

/** Lets through only what reads back as it was written, so that no step needs to prove that itself. */
function checked(
  site: MappingSite,
  { columns, conversions, read }: Pick<Mapping, 'columns' | 'conversions' | 'read'>,
  write: (value: Value, current: readonly Cell[]) => (Value | undefined)[],
): Mapping['write'] {
  const fallback = conversions.find((step) => step.kind === 'default')
  return (value, current) => {
    const holds = (stored: (Value | undefined)[]): stored is Value[] =>
      !stored.includes(undefined) && read(stored as Value[]) === value
    const stored = write(value, current)
    if (holds(stored)) return stored
    const blank = value === fallback?.value ? write(null, current) : [undefined]
    if (holds(blank)) return blank
    const names = columns.map(({ name }) => name).join(' and ')
    const coded = conversions.some(({ kind }) => kind === 'codes')
    throw cannotHold(site, value, coded ? `${names} has no code for it` : `no value of ${names} reads as exactly that`)
  }
}

function constant(spec: ColumnSpec, site: MappingSite): Unfitted {
  const value = configValueAt([...site.path, 'constant'], site.field, spec.constant)
  return {
    columns: [],
    conversions: [{ kind: 'constant', value }],
    order: 'none',
    read: () => value,
    write(given) {
      if (given !== value) throw cannotHold(site, given, `there it is always ${quote(value)}`)
      return []
    },
    translate(condition) {
      if (condition.kind !== 'null' && condition.operand.kind !== 'literal') return untranslated
      return exactly(conditionTest(condition, [])(value) ? always : never)
    },
  }
}

function oneColumn(spec: ColumnSpec, site: MappingSite, table?: TableInfo): Unfitted {
  const { field } = site
  const name = spec.column ?? field.name
  const column = table?.columns.find((candidate) => candidate.name === name)
  const held = spec.trim || spec.part !== undefined ? 'string' : column?.type
  const meaning = meaningSteps(spec, field, held, site.path)
  const chain = new MappingChain([...tidyingSteps(spec, meaning[0]?.from ?? field.type, column), ...meaning])
  const reading = {
    columns: [{ name, type: chain.steps[0]?.from ?? field.type }],
    conversions: chain.conversions,
    read: (cells: readonly Cell[]) => chain.read(cells[0] ?? null),
  }
  return {
    ...reading,
    order: chain.order,
    write: chain.writable
      ? checked(site, reading, (value, current) => [chain.write(value, current[0] ?? null)])
      : undefined,
    translate: (condition) => chain.translate(exactly({ ...condition, ref: { name, type: field.type } }), name),
  }
}

/** Nulls are left out of the joined text. On writing, the last column takes all that is left. */
function severalColumns(spec: ColumnSpec, site: MappingSite, table?: TableInfo): Unfitted {
  const { field } = site
  const { columns: names = [], separator = '' } = spec
  const parts = names.map((name) => {
    const column = table?.columns.find((candidate) => candidate.name === name)
    return { name, tidy: new MappingChain(tidyingSteps(spec, 'string', column)) }
  })
  const steps = meaningSteps(spec, field, 'string', site.path)
  const meaning = new MappingChain([...retypingSteps('string', steps[0]?.from ?? field.type), ...steps])
  const reading = {
    columns: names.map((name) => ({ name, type: 'string' as const })),
    conversions: [
      ...(parts[0]?.tidy.conversions ?? []),
      { kind: 'concatenate' as const, separator },
      ...meaning.conversions,
    ],
    read(cells: readonly Cell[]): Cell {
      const texts = parts.map(({ tidy }, index) => tidy.read(cells[index] ?? null)).filter((cell) => cell !== null)
      return meaning.read(
        texts.find((cell) => cell instanceof BadValue) ?? (texts.length === 0 ? null : texts.join(separator)),
      )
    },
  }
  const write = (value: Value): (Value | undefined)[] => {
    const text = meaning.write(value, null)
    if (text === undefined) return [undefined]
    const pieces = text === null ? [] : String(text).split(separator)
    if (pieces.length > parts.length) pieces.push(pieces.splice(parts.length - 1).join(separator))
    return parts.map(({ tidy }, index) => tidy.write(pieces[index] ?? null, null))
  }
  return {
    ...reading,
    order: 'none',
    write: meaning.writable && separator !== '' ? checked(site, reading, write) : undefined,
    translate: (condition) =>
      further(meaning.translate(exactly(condition), field.name), (joined) => {
        if (joined.kind !== 'null' || joined.negated) return untranslated
        const each = parts.map(({ name, tidy }) => tidy.translate(exactly(isNull({ name, type: 'string' })), name))
        return { filter: and(each.map(({ filter }) => filter)), exact: each.every(({ exact }) => exact) }
      }),
  }
}
