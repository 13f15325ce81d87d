/** Turns the options of one column into steps. */

import { quote } from '../../runtime/index.ts'
import type { ColumnInfo } from '../../source/index.ts'
import {
  isGood,
  isNumeric,
  isTemporal,
  parseDecimal,
  readStored,
  type TypeName,
  type Value,
} from '../../values/index.ts'
import { type ConfigPath, ConfigProblem, configValueAt, withinPath } from '../config/problem.ts'
import type { ColumnSpec } from '../config/schema.ts'
import type { Field } from '../model.ts'
import { codeTable } from './codes.ts'
import { custom } from './custom.ts'
import { formatted, isAllDigits, sinceEpoch } from './formats.ts'
import { decimalAsFloat, decimalAsWhole, linear } from './linear.ts'
import { nullDefault, nullMarkers } from './nulls.ts'
import { type GoodValue, type MappingStep, onValues, untranslated } from './step.ts'
import { piece, textAs, trim } from './text.ts'
import { inZone } from './zone.ts'

const isWhole = (type: TypeName | undefined): boolean => type === 'int' || type === 'bigint'

/** From a column to its tidied value, of the type `to`: padding, null markers, and the piece that is wanted. */
export function tidyingSteps(spec: ColumnSpec, to: TypeName, column: ColumnInfo | undefined): MappingStep[] {
  const markers = spec.nulls?.filter(isGood) ?? []
  const from = spec.trim || spec.part !== undefined ? 'string' : markedType(to, markers, column)
  return [
    ...(spec.trim ? [trim] : []),
    ...(markers.length > 0 ? [nullMarkers(from, markers, column?.nullable ?? false)] : []),
    ...(spec.part === undefined ? [] : [piece(spec.separator ?? '', spec.part)]),
    ...retypingSteps(from, to),
  ]
}

/** The type in which a column's null markers can be recognised and written. */
function markedType(to: TypeName, markers: readonly GoodValue[], column: ColumnInfo | undefined): TypeName {
  if (markers.length === 0) return to
  // As booleans, the marker 9 and the value 1 would be the same.
  if (to === 'boolean') return column && (column.type === 'boolean' || isNumeric(column.type)) ? 'int' : 'string'
  const needsMarker = column?.type === 'string' && !column.nullable
  return needsMarker && !markers.some((marker) => isGood(readStored(to, marker))) ? 'string' : to
}

/** `from` is text, or a whole number that stands for a boolean. */
export function retypingSteps(from: TypeName, to: TypeName): MappingStep[] {
  if (from === to) return []
  return [from === 'string' ? textAs(to) : numberAsFlag]
}

const numberAsFlag = onValues({
  from: 'int',
  order: 'none',
  read: (number) => number !== 0,
  write: Number,
  translate: () => untranslated,
})

/** From the tidied value to the field. `held` is the type of that value, where it is known. */
export function meaningSteps(
  spec: ColumnSpec,
  field: Field,
  held: TypeName | undefined,
  path: ConfigPath,
): MappingStep[] {
  const steps = conversionSteps(spec, field, held, path)
  const fallback = spec.default === undefined ? null : configValueAt([...path, 'default'], field, spec.default)
  return fallback === null ? steps : [...steps, nullDefault(field.type, fallback)]
}

function conversionSteps(spec: ColumnSpec, field: Field, held: TypeName | undefined, path: ConfigPath): MappingStep[] {
  if (spec.read) return [custom(held ?? 'string', field, spec.read, spec.write)]
  if (spec.codes) return [codeStep(spec.codes, field, held, [...path, 'codes'])]
  if (spec.factor !== undefined || spec.offset !== undefined) return unitSteps(spec, field, path)
  return spec.format || spec.zone ? timeSteps(spec, field, held, path) : []
}

function codeStep(
  codes: Record<string, unknown>,
  field: Field,
  held: TypeName | undefined,
  path: ConfigPath,
): MappingStep {
  const keys = Object.keys(codes)
  if (keys.length === 0) throw new ConfigProblem(path, 'must not be empty')
  const spellsEach = (type: TypeName): boolean => keys.every((code) => String(readStored(type, code)) === code)
  const from = codeTypes(held).find(spellsEach) ?? 'string'
  const meanings = new Map<GoodValue, Value>()
  for (const code of keys) {
    const meaning = configValueAt([...path, code], field, codes[code])
    if (typeof meaning === 'string' && field.values && !field.values.includes(meaning)) {
      throw new ConfigProblem([...path, code], `${quote(meaning)} is not among the "values" of ${field.name}`)
    }
    meanings.set(readStored(from, code) as GoodValue, meaning)
  }
  return codeTable(from, meanings)
}

/** The types, other than text, that such a column's codes may be read as. */
function codeTypes(held: TypeName | undefined): TypeName[] {
  if (held === 'boolean') return [held, 'int']
  return held && isNumeric(held) ? [held] : []
}

function unitSteps(spec: ColumnSpec, { name, type }: Field, path: ConfigPath): MappingStep[] {
  if (!isNumeric(type)) throw new ConfigProblem(path, `"factor" and "offset" need a number, and ${name} is a ${type}`)
  const decimal = (key: 'factor' | 'offset', absent: string): string => {
    const parsed = parseDecimal(String(spec[key] ?? absent))
    if (parsed === undefined)
      throw new ConfigProblem([...path, key], `${quote(spec[key])} is not a decimal number, such as "0.01"`)
    return parsed
  }
  const factor = decimal('factor', '1')
  if (factor === '0') throw new ConfigProblem([...path, 'factor'], 'must not be 0')
  const step = linear(factor, decimal('offset', '0'))
  return type === 'numeric' ? [step] : [step, type === 'float' ? decimalAsFloat() : decimalAsWhole(type)]
}

function timeSteps(
  { format, zone }: ColumnSpec,
  field: Field,
  held: TypeName | undefined,
  path: ConfigPath,
): MappingStep[] {
  const { name, type } = field
  if (!isTemporal(type))
    throw new ConfigProblem(path, `"format" and "zone" need a date or a time, and ${name} is a ${type}`)
  if (zone && type !== 'timestamptz')
    throw new ConfigProblem([...path, 'zone'], `gives an instant, so ${name} must be a timestamptz`)
  if (format === 'unix' || format === 'unix_ms') {
    if (zone) throw new ConfigProblem([...path, 'zone'], `${format} is the same in every zone`)
    return [sinceEpoch(format, type, isWhole(held))]
  }
  const placed = zone ? [withinPath([...path, 'zone'], () => inZone(zone))] : []
  if (!format) return placed
  const from = held && isNumeric(held) && isAllDigits(format) ? 'bigint' : 'string'
  return [withinPath([...path, 'format'], () => formatted(format, from, zone ? 'timestamp' : type)), ...placed]
}
