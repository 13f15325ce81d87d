import { quote } from '../../runtime/errors.ts'
import { scaleOf } from '../../values/decimal.ts'
import type { TypeName } from '../../values/types.ts'
import { type ConfigPath, ConfigProblem, configValueAt } from '../config/problem.ts'
import type { FieldSpec } from '../config/schema.ts'
import type { Field } from '../model.ts'

export function buildField(name: string, given: FieldSpec, path: ConfigPath): Field {
  const spec = typeof given === 'string' ? { type: given } : given
  const { scale, values, description, generated = false } = spec
  const type = spec.type.replace('?', '') as TypeName
  const nullable = spec.nullable ?? spec.type.endsWith('?')
  const refuse = (key: string, problem: string): never => {
    throw new ConfigProblem([...path, key], problem)
  }
  if (!nullable && spec.type.endsWith('?')) refuse('nullable', `contradicts the type "${spec.type}"`)
  if (scale !== undefined && type !== 'numeric') refuse('scale', `applies to a numeric, not to the type ${type}`)
  if (values && type !== 'string') refuse('values', `applies to a string, not to the type ${type}`)
  const field = { name, type, nullable, scale, values, generated, description }
  if (spec.default === undefined) return field

  const value = configValueAt([...path, 'default'], field, spec.default)
  if (generated) refuse('default', 'cannot go with "generated"')
  if (value === null && !nullable) refuse('default', 'is null, but the field is not nullable')
  if (typeof value === 'string' && values?.includes(value) === false)
    refuse('default', `${quote(value)} is not among "values"`)
  if (typeof value === 'string' && scaleOf(value) > (scale ?? Infinity))
    refuse('default', `has more than ${scale} decimals`)
  return { ...field, default: value }
}
