/**
 * Compiles the options of a column in the federation file to an expression, in two stages. Cleaning removes padding and
 * null markers, and picks a piece of the text. Conversion turns the cleaned value into the field's.
 *
 * The conversion decides the type in which the cleaned value is read. So it is built first, over a placeholder column
 * of that type, and the cleaning expression is then substituted for the placeholder.
 */
import {
  callTo,
  castAs,
  columnRef,
  concatenate,
  type Expression,
  fromEpoch,
  inZone,
  isAllDigits,
  linear,
  literalOf,
  nullIf,
  orDefault,
  parseText,
  parseTime,
  splitPart,
  substituteColumns,
  trimEnd,
  userFunction,
} from '../../expression/index.ts'
import { quote } from '../../runtime/index.ts'
import type { ColumnInfo, TableInfo } from '../../source/index.ts'
import {
  type GoodValue,
  isGood,
  isNumeric,
  isTemporal,
  parseDecimal,
  readStored,
  type TypeName,
} from '../../values/index.ts'
import { type ConfigPath, ConfigProblem, configValueAt, withinPath } from '../config/problem.ts'
import type { ColumnSpec } from '../config/schema.ts'
import type { Field } from '../model.ts'

const isWhole = (type: TypeName | undefined): boolean => type === 'int' || type === 'bigint'

const placeholder = (type: TypeName): Expression => columnRef({ name: 'cleaned', type })

/** `table` is absent until it has been described. */
export function expressionOf(
  spec: ColumnSpec,
  field: Field,
  path: ConfigPath,
  table: TableInfo | undefined,
): Expression {
  if (spec.constant !== undefined)
    return literalOf(field.type, configValueAt([...path, 'constant'], field, spec.constant))
  const described = (name: string): ColumnInfo | undefined => table?.columns.find((column) => column.name === name)
  const { column = field.name, columns, separator = '' } = spec
  const cleanedType = columns || isText(spec) ? 'string' : described(column)?.type
  const converted = conversion(spec, field, cleanedType, path)
  const fallback = spec.default === undefined ? null : configValueAt([...path, 'default'], field, spec.default)
  return substituteColumns(fallback === null ? converted : callTo(orDefault, [converted], { fallback }), ({ type }) => {
    if (!columns) return cleaned(spec, column, type, described(column))
    const texts = columns.map((name) => cleaned(spec, name, 'string', described(name)))
    return retyped(callTo(concatenate, texts, { separator, count: texts.length }), type)
  })
}

const isText = ({ trim, part }: ColumnSpec): boolean => Boolean(trim) || part !== undefined

function cleaned(spec: ColumnSpec, name: string, to: TypeName, column: ColumnInfo | undefined): Expression {
  const { trim, part, separator = '' } = spec
  const markers = spec.nulls?.filter(isGood) ?? []
  const type = isText(spec) ? 'string' : markedType(to, markers, column)
  let value = columnRef({ name, type })
  if (trim) value = callTo(trimEnd, [value], {})
  if (markers.length > 0) value = callTo(nullIf, [value], { type, markers, takesNull: column?.nullable ?? false })
  if (part !== undefined) value = callTo(splitPart, [value], { separator, part })
  return retyped(value, to)
}

/** The type in which a column's null markers can be recognised and written. */
function markedType(to: TypeName, markers: readonly GoodValue[], column: ColumnInfo | undefined): TypeName {
  if (markers.length === 0) return to
  // As booleans, the marker 9 and the value 1 would be the same.
  if (to === 'boolean') return column && (column.type === 'boolean' || isNumeric(column.type)) ? 'int' : 'string'
  const needsMarker = column?.type === 'string' && !column.nullable
  return needsMarker && !markers.some((marker) => isGood(readStored(to, marker))) ? 'string' : to
}

const retyped = (value: Expression, type: TypeName): Expression =>
  value.type === 'string' && type !== 'string' ? callTo(parseText, [value], { type }) : castAs(type, value)

/** `cleanedType` is absent if the type of the cleaned value is not known. */
function conversion(spec: ColumnSpec, field: Field, cleanedType: TypeName | undefined, path: ConfigPath): Expression {
  if (spec.read) return userFunction(cleanedType ?? 'string', field, spec.read, spec.write)
  if (spec.codes) return codeConversion(spec.codes, field, cleanedType, [...path, 'codes'])
  if (spec.factor !== undefined || spec.offset !== undefined) return unitConversion(spec, field, path)
  return spec.format || spec.zone ? timeConversion(spec, field, cleanedType, path) : placeholder(field.type)
}

function codeConversion(
  codes: Record<string, unknown>,
  field: Field,
  cleanedType: TypeName | undefined,
  path: ConfigPath,
): Expression {
  const keys = Object.keys(codes)
  if (keys.length === 0) throw new ConfigProblem(path, 'must not be empty')
  const spellsEach = (type: TypeName): boolean => keys.every((code) => String(readStored(type, code)) === code)
  const from = codeTypes(cleanedType).find(spellsEach) ?? 'string'
  const branches = keys.map((code) => {
    const meaning = configValueAt([...path, code], field, codes[code])
    if (typeof meaning === 'string' && field.values && !field.values.includes(meaning)) {
      throw new ConfigProblem([...path, code], `${quote(meaning)} is not among the "values" of ${field.name}`)
    }
    return [readStored(from, code) as GoodValue, literalOf(field.type, meaning)] as const
  })
  const unmatched = 'is not among the "codes" of its column'
  return { kind: 'case', type: field.type, input: placeholder(from), branches, unmatched }
}

/** The types, other than text, that such a column's codes may be read as. */
function codeTypes(cleanedType: TypeName | undefined): TypeName[] {
  if (cleanedType === 'boolean') return [cleanedType, 'int']
  return cleanedType && isNumeric(cleanedType) ? [cleanedType] : []
}

function unitConversion(spec: ColumnSpec, { name, type }: Field, path: ConfigPath): Expression {
  if (!isNumeric(type)) throw new ConfigProblem(path, `"factor" and "offset" need a number, and ${name} is a ${type}`)
  const decimal = (key: 'factor' | 'offset', absent: string): string => {
    const parsed = parseDecimal(String(spec[key] ?? absent))
    if (parsed === undefined)
      throw new ConfigProblem([...path, key], `${quote(spec[key])} is not a decimal number, such as "0.01"`)
    return parsed
  }
  const factor = decimal('factor', '1')
  if (factor === '0') throw new ConfigProblem([...path, 'factor'], 'must not be 0')
  return castAs(type, callTo(linear, [placeholder('numeric')], { factor, offset: decimal('offset', '0') }))
}

function timeConversion(
  { format, zone }: ColumnSpec,
  field: Field,
  cleanedType: TypeName | undefined,
  path: ConfigPath,
): Expression {
  const { name, type } = field
  if (!isTemporal(type))
    throw new ConfigProblem(path, `"format" and "zone" need a date or a time, and ${name} is a ${type}`)
  if (zone && type !== 'timestamptz')
    throw new ConfigProblem([...path, 'zone'], `gives an instant, so ${name} must be a timestamptz`)
  if (format === 'unix' || format === 'unix_ms') {
    if (zone) throw new ConfigProblem([...path, 'zone'], `${format} is the same in every zone`)
    return callTo(fromEpoch, [placeholder('numeric')], { format, type, whole: isWhole(cleanedType) })
  }
  const from = format && cleanedType && isNumeric(cleanedType) && isAllDigits(format) ? 'bigint' : 'string'
  const time = format
    ? withinPath([...path, 'format'], () =>
        callTo(parseTime, [placeholder(from)], { format, from, type: zone ? 'timestamp' : type }),
      )
    : placeholder('timestamp')
  return zone ? withinPath([...path, 'zone'], () => callTo(inZone, [time], { zone })) : time
}
