/** A mapping's converters in Trino's SQL. */
import { type Conversion, formatPieces, type Mapping } from '../catalog/index.ts'
import { must } from '../runtime/index.ts'
import { isGood, readStored, type TypeName, type Value } from '../values/index.ts'
import { castSql, sinceEpochSql, type TrinoValue } from './casts.ts'
import { cannotRun, checked, failSql, literalSql, sharing, sqlTypes, text } from './sql.ts'

/** `stored` are the mapping's columns as the table has them, and `type` is the field's. */
export function mapped(mapping: Mapping, stored: readonly TrinoValue[], type: TypeName, place: string): string {
  const { conversions, columns } = mapping
  const [first] = conversions
  if (first?.kind === 'constant') return literalSql(type, first.value)
  const apply = (steps: readonly Conversion[], start: TrinoValue): TrinoValue =>
    steps.reduce((value, step) => converted(value, step, type, place), start)

  const values = stored.map((value, index) => {
    // A marker need not be a value of the type that the column is read as.
    const unmarked = first?.kind === 'nulls' && value.type === 'string' ? withoutMarkers(value, first.stored) : value
    return castSql(unmarked, must(columns[index]).type, place)
  })
  const joint = conversions.find((step) => step.kind === 'concatenate')
  if (!joint) return castSql(apply(conversions, must(values[0])), type, place).sql
  const at = conversions.indexOf(joint)
  const pieces = values.map((value) => apply(conversions.slice(0, at), value).sql).join(', ')
  const sql = sharing(
    `filter(array[${pieces}], piece -> piece is not null)`,
    (v) => `if(cardinality(${v}) > 0, array_join(${v}, ${text(joint.separator)}))`,
  )
  return castSql(apply(conversions.slice(at + 1), { sql, type: 'string' }), type, place).sql
}

function converted(value: TrinoValue, step: Conversion, type: TypeName, place: string): TrinoValue {
  const as = (wanted: TypeName): string => castSql(value, wanted, place).sql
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
      return { sql: `coalesce(${as(type)}, ${literalSql(type, step.value)})`, type }
    case 'linear': {
      const offset = step.offset === '0' ? '' : ` + ${literalSql('numeric', step.offset)}`
      return { sql: `(${as('numeric')} * ${literalSql('numeric', step.factor)}${offset})`, type: 'numeric' }
    }
    case 'codes':
      return { sql: decoded(value, step.codes, type, place), type }
    case 'format':
      return step.zone ? inZone(as('timestamp'), step.zone, place) : formatted(value, must(step.format), place)
    default:
      throw cannotRun(`a converter is written as a function (${place})`, 'a converter is written as a function')
  }
}

function withoutMarkers({ sql, type }: TrinoValue, markers: readonly string[]): TrinoValue {
  const good = markers.map((marker) => readStored(type, marker)).filter(isGood)
  return { sql: good.reduce<string>((inner, marker) => `nullif(${inner}, ${literalSql(type, marker)})`, sql), type }
}

function decoded(stored: TrinoValue, codes: ReadonlyMap<string, Value>, type: TypeName, place: string): string {
  // A flag that has null markers comes as a number, although its codes are `true` and `false`.
  const isFlag = !isGood(readStored(stored.type, must([...codes.keys()][0])))
  const value = isFlag ? castSql(stored, 'boolean', place) : stored
  const cases = [...codes].map(
    ([code, meaning]) =>
      `when ${literalSql(value.type, readStored(value.type, code) as Value)} then ${literalSql(type, meaning)}`,
  )
  return sharing(value.sql, (v) => {
    const unknown = failSql(v, 'is not among the "codes" of its column', place)
    return `if(${v} is not null, case ${v} ${cases.join(' ')} else ${unknown} end)`
  })
}

/** Of a time that the clocks showed twice, Trino may take either. The offset of the day before gives the earlier. */
function inZone(wall: string, zone: string, place: string): TrinoValue {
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

function formatted(value: TrinoValue, format: string, place: string): TrinoValue {
  const reason = `is not in the format ${format}`
  if (format === 'unix' || format === 'unix_ms') {
    const count = castSql(value, 'numeric', place).sql
    return {
      sql: checked(count, (v) => sinceEpochSql(v, format === 'unix' ? 1e9 : 1e6), reason, place),
      type: 'timestamptz',
    }
  }
  const pieces = formatPieces(format)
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
