/**
 * A write checks whole rows, so it can fail on a field that its caller may not read: a row that moves takes its
 * hidden values along, and its new fragment may refuse one. Such a refusal names the field and quotes the value.
 */
import type { Catalog } from '../catalog/model.ts'
import { mayUse, type Role } from '../query/access.ts'
import { EntenteError, hasCode } from '../runtime/errors.ts'

/** A message about one field starts with its full name. */
const subject = /^(\w+)\.(\w+)/

/** The failure of a write, with a discreet message that is fit for this role. */
export function discreetFor(role: Role, error: unknown, { entities }: Catalog): unknown {
  if (role === undefined || !hasCode(error, 'BAD_INPUT', 'READ_ONLY', 'RULE_VIOLATION')) return error
  const saying = (discreet: string): EntenteError =>
    new EntenteError(error.code, error.message, { cause: error, discreet })
  const [, entityName = '', fieldName = ''] = subject.exec(error.discreet) ?? []
  const entity = entities.get(entityName)
  const field = entity?.fields.get(fieldName)
  if (!entity || !field) {
    const mayQuote = error.code === 'BAD_INPUT' && error.discreet === error.message
    return mayQuote ? saying('a value of the row is missing, or does not fit where it is stored') : error
  }
  if (mayUse(role, 'select', entity, field)) return error
  const isKnown = mayUse(role, 'insert', entity, field) || mayUse(role, 'update', entity, field)
  const what = isKnown ? `${entityName}.${fieldName}` : `a field of ${entityName} that the role cannot see`
  return saying(`${what} has no value that can be stored`)
}
