/**
 * Builds a field's mapping: the expression that reads it from a part's columns, and the reading, writing and filter
 * translation that are derived from that expression. It is built again once the table's columns are known.
 */
import {
  columnsRead,
  compileExpression,
  compileInverse,
  type Expression,
  linearityOf,
  monotonicityOf,
  orDefault,
  subexpressionsOf,
  translateCondition,
} from '../../expression/index.ts'
import { EntenteError, perObject, quote } from '../../runtime/index.ts'
import type { TableInfo } from '../../source/index.ts'
import type { Value } from '../../values/index.ts'
import { type ConfigPath, ConfigProblem } from '../config/problem.ts'
import type { ColumnSpec } from '../config/schema.ts'
import type { Entity, Field, Mapping } from '../model.ts'
import { expressionOf } from './options.ts'

export interface MappingSite {
  readonly field: Field
  /** Names the field in errors, as in `customer.balance`. */
  readonly what: string
  /** Names the table in errors, as in `north.clientes`. */
  readonly table: string
  readonly path: ConfigPath
  readonly crosswalk?: Entity | undefined
}

export function buildMapping(spec: ColumnSpec, site: MappingSite): Mapping {
  checkOptions(spec, site.path)
  const field: Field = site.crosswalk
    ? { name: site.field.name, type: 'string', nullable: true, generated: false }
    : site.field
  const build = (table?: TableInfo): Mapping => {
    const expression = expressionOf(spec, field, site.path, table)
    return {
      expression,
      columns: columnsRead(expression),
      order: monotonicityOf(expression),
      linear: linearityOf(expression.kind === 'cast' ? expression.input : expression),
      ...compile(expression, site),
      crosswalk: site.crosswalk,
      fitted,
    }
  }
  const fitted = perObject<TableInfo, Mapping>(build)
  return build()
}

const exclusiveOptions = [['factor', 'offset'], ['codes'], ['format', 'zone'], ['lookup'], ['read']] as const

function checkOptions(spec: ColumnSpec, path: ConfigPath): void {
  const has = (key: keyof ColumnSpec): boolean => spec[key] !== undefined
  const refuse = (key: string, problem: string): never => {
    throw new ConfigProblem([...path, key], problem)
  }
  const other = (Object.keys(spec) as (keyof ColumnSpec)[]).find((key) => key !== 'constant' && has(key))
  if (has('constant') && other) refuse(other, 'cannot go with "constant"')
  if (has('column') && has('columns')) refuse('columns', 'cannot go with "column"')
  const [first, second] = exclusiveOptions.flatMap((keys) => [...keys].find(has) ?? [])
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

function compile(expression: Expression, site: MappingSite): Pick<Mapping, 'read' | 'write' | 'translate'> {
  // Most fields are plain columns, and every write reads and writes them all.
  if (expression.kind === 'column') {
    return {
      read: (cells) => cells[0] ?? null,
      write: (value) => [value],
      translate: (condition) => ({ filter: { ...condition, ref: expression.ref }, exact: true }),
    }
  }
  const evaluate = compileExpression(expression, columnsRead(expression))
  const read: Mapping['read'] = (cells) => evaluate(cells)
  const ref = { name: site.field.name, type: expression.type }
  return {
    read,
    write: expression.kind === 'literal' ? constantWriter(expression.value, site) : writer(expression, read, site),
    translate: (condition) => translateCondition(expression, { ...condition, ref }),
  }
}

function constantWriter(constant: Value, site: MappingSite): Mapping['write'] {
  return (value) => {
    if (value !== constant) throw cannotHold(site, value, `there it is always ${quote(constant)}`)
    return []
  }
}

/** Accepts only column values that read back as the written value, so no function has to prove its inverse exact. */
function writer(expression: Expression, read: Mapping['read'], site: MappingSite): Mapping['write'] {
  const columns = columnsRead(expression)
  const inverse = compileInverse(expression, columns)
  if (!inverse) return undefined
  const hasDefault = expression.kind === 'call' && expression.fn === orDefault
  return (value, current) => {
    const stored: Value[] = []
    if (inverse(value, current, stored) && read(stored) === value) return stored
    // The default may be a value that the column can represent only as null.
    if (hasDefault && inverse(null, current, stored) && read(stored) === value) return stored
    const names = columns.map(({ name }) => name).join(' and ')
    const coded = subexpressionsOf(expression).some(({ kind }) => kind === 'case')
    throw cannotHold(site, value, coded ? `${names} has no code for it` : `no value of ${names} reads as exactly that`)
  }
}
