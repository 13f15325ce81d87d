/** A mapping's converters in Trino's SQL. */
import { piecesOf } from '../catalog/mappings/formats.ts'
import type { Conversion, Mapping } from '../catalog/model.ts'
import { readStored } from '../values/convert.ts'
import { must } from '../values/errors.ts'
import { isGood, type TypeName, type Value } from '../values/types.ts'
import { cast, type Expression, sinceEpoch } from './casts.ts'
import { cannotRun, checked, failure, literal, sharing, sqlTypes, text } from './sql.ts'

/** `stored` are the mapping's columns as the table has them, and `type` is the field's. */
export function mapped(mapping: Mapping, stored: readonly Expression[], type: TypeName, place: string): string {
  const { conversions, columns } = mapping
  const [first] = conversions
  if (first?.kind === 'constant') return literal(type, first.value)
  const apply = (steps: readonly Conversion[], start: Expression): Expression =>
    steps.reduce((value, step) => converted(value, step, type, place), start)

  const values = stored.map((value, index) => {
    // A marker need not be a value of the type that the column is read as.
    const unmarked = first?.kind === 'nulls' && value.type === 'string' ? withoutMarkers(value, first.stored) : value
    return cast(unmarked, must(columns[index]).type, place)
  })
  const joint = conversions.find((step) => step.kind === 'concatenate')
  if (!joint) return cast(apply(conversions, must(values[0])), type, place).sql
  const at = conversions.indexOf(joint)
  const pieces = values.map((value) => apply(conversions.slice(0, at), value).sql).join(', ')
  const sql = sharing(
    `filter(array[${pieces}], piece -> piece is not null)`,
    (v) => `if(cardinality(${v}) > 0, array_join(${v}, ${text(joint.separator)}))`,
  )
  return cast(apply(conversions.slice(at + 1), { sql, type: 'string' }), type, place).sql
}

function converted(value: Expression, step: Conversion, type: TypeName, place: string): Expression {
  const as = (wanted: TypeName): string => cast(value, wanted, place).sql
  switch (step.kind) {
    case 'trim':
      return { sql: `rtrim(${as('string')}, ' ')`, type: 'string' }
    case 'nulls':
      return withoutMarkers(value, step.stored)
    case 'split':
      return {
        sql: `nullif(split_part(${as('string')}, ${text(step.separator)}, ${step.part + 1}), '')`,
        type: 'string',
      }
    case 'default':
      return { sql: `coalesce(${as(type)}, ${literal(type, step.value)})`, type }
    case 'linear': {
      const offset = step.offset === '0' ? '' : ` + ${literal('numeric', step.offset)}`
      return { sql: `(${as('numeric')} * ${literal('numeric', step.factor)}${offset})`, type: 'numeric' }
    }
    case 'codes':
      return { sql: decoded(value, step.codes, type, place), type }
    case 'format':
      return step.zone ? inZone(as('timestamp'), step.zone, place) : formatted(value, must(step.format), place)
    default:
      throw cannotRun(`a converter is written as a function (${place})`, 'a converter is written as a function')
  }
}

function withoutMarkers({ sql, type }: Expression, markers: readonly string[]): Expression {
  const good = markers.map((marker) => readStored(type, marker)).filter(isGood)
  return { sql: good.reduce<string>((inner, marker) => `nullif(${inner}, ${literal(type, marker)})`, sql), type }
}

function decoded(stored: Expression, codes: ReadonlyMap<string, Value>, type: TypeName, place: string): string {
  // A flag that has null markers comes as a number, although its codes are `true` and `false`.
  const isFlag = !isGood(readStored(stored.type, must([...codes.keys()][0])))
  const value = isFlag ? cast(stored, 'boolean', place) : stored
  const cases = [...codes].map(
    ([code, meaning]) =>
      `when ${literal(value.type, readStored(value.type, code) as Value)} then ${literal(type, meaning)}`,
  )
  return sharing(value.sql, (v) => {
    const unknown = failure(v, 'is not among the "codes" of its column', place)
    return `if(${v} is not null, case ${v} ${cases.join(' ')} else ${unknown} end)`
  })
}

/** Of a time that the clocks showed twice, Trino may take either. The offset of the day before gives the earlier. */
function inZone(wall: string, zone: string, place: string): Expression {
  const convert = (v: string): string => {
    const day = "interval '24' hour"
    const candidates = [`with_timezone(${v} - ${day}, ${text(zone)}) + ${day}`, `with_timezone(${v}, ${text(zone)})`]
    const fitting = candidates.map((instant) => `try(if(cast(${instant} as ${sqlTypes.timestamp}) = ${v}, ${instant}))`)
    return `at_timezone(coalesce(${fitting.join(', ')}), 'UTC')`
  }
  return { sql: checked(wall, convert, `is a time that the clocks skipped in ${zone}`, place), type: 'timestamptz' }
}

const monthNames = "split('jan feb mar apr may jun jul aug sep oct nov dec', ' ')"
/** The text before each unit of a time, from the year down, and the unit where a format lacks it. */
// biome-ignore format: a table
const units = [['', '0001'], ['-', '01'], ['-', '01'], [' ', '00'], [':', '00'], [':', '00'], ['.', '0']] as const

function formatted(value: Expression, format: string, place: string): Expression {
  const reason = `is not in the format ${format}`
  if (format === 'unix' || format === 'unix_ms') {
    const count = cast(value, 'numeric', place).sql
    return {
      sql: checked(count, (v) => sinceEpoch(v, format === 'unix' ? 1e9 : 1e6), reason, place),
      type: 'timestamptz',
    }
  }
  const pieces = piecesOf(format)
  const patterns = pieces.map((piece) =>
    typeof piece === 'string' ? piece.replace(/[!-/:-@[-^`{-~]/g, '\\$&') : `(${piece.pattern})`,
  )
  const form = text(`\\A${patterns.join('')}\\z`)
  const tokens = pieces.filter((piece) => typeof piece !== 'string')
  const ordered = tokens.toSorted((a, b) => a.at - b.at)
  const convert = (v: string): string => {
    const spelled = value.type === 'string' ? v : `format('%0${format.length}d', ${v})`
    const iso = units.flatMap(([before, absent], index) => {
      const token = ordered[index]
      if (!token) return text(before + absent)
      const found = `regexp_extract(${spelled}, ${form}, ${tokens.indexOf(token) + 1})`
      const named = token.pattern.startsWith('[')
      return [text(before), named ? `cast(array_position(${monthNames}, lower(${found})) as varchar)` : found]
    })
    return `try_cast(concat(${iso.join(', ')}) as ${sqlTypes.timestamp})`
  }
  return { sql: checked(value.sql, convert, reason, place), type: 'timestamp' }
}
