/** From the fields of a request to the selections of a query. */
import {
  allRows,
  countOf,
  type FieldTerm,
  type Hop,
  hopOver,
  measureOf,
  type RequestScope,
  readFields,
  readGrouping,
  readKeyedRow,
  readRowSet,
  type Selection,
  termName,
} from '../query/index.ts'
import { EntenteError } from '../runtime/index.ts'
import type { ChosenField } from './operation.ts'

/** Within a group: the relations that led here from its `key`, and the grouping so far. */
interface Group {
  readonly path: readonly Hop[]
  readonly keys: Map<string, FieldTerm>
}

export function selectionsOf(parent: ChosenField, scope: RequestScope, group?: Group): Selection[] {
  return parent.children().map((child) => selectionOf(child, scope, group))
}

export function selectionOf(chosen: ChosenField, scope: RequestScope, group?: Group): Selection {
  const { as, args, meaning } = chosen
  switch (meaning.kind) {
    case 'constant':
      return { as, kind: 'constant', value: meaning.value }
    case 'field': {
      const term: FieldTerm = { kind: 'field', path: group?.path ?? [], field: meaning.field }
      if (!group) return { as, kind: 'value', term }
      const key = group.keys.get(termName(term)) ?? term
      group.keys.set(termName(key), key)
      return { as, kind: 'value', term: key }
    }
    case 'one': {
      const { relation } = meaning
      if (group) {
        const path = [...group.path, hopOver(relation)]
        return { as, kind: 'object', select: selectionsOf(chosen, scope, { ...group, path }) }
      }
      const rows = allRows(relation.target, relation)
      return { as, kind: 'rows', rows, single: true, select: selectionsOf(chosen, scope) }
    }
    case 'keyed': {
      const rows = readKeyedRow(meaning.entity, args, scope)
      return { as, kind: 'rows', rows, single: true, select: selectionsOf(chosen, scope) }
    }
    case 'list': {
      const rows = readRowSet(meaning.entity, args, scope, meaning.origin)
      return { as, kind: 'rows', rows, single: false, select: selectionsOf(chosen, scope) }
    }
    case 'summary': {
      const rows = readRowSet(meaning.entity, args, scope, meaning.origin)
      return { as, kind: 'summary', rows, select: selectionsOf(chosen, scope) }
    }
    case 'groups': {
      const rows = readRowSet(meaning.entity, { where: args.where }, scope)
      const keys = new Map<string, FieldTerm>()
      const select = selectionsOf(chosen, scope, { path: [], keys })
      return { as, kind: 'groups', rows, grouping: readGrouping(meaning.entity, keys, args, scope), select }
    }
    case 'object':
    case 'nodes':
      return { as, kind: meaning.kind, select: selectionsOf(chosen, scope, group) }
    case 'count': {
      const fields = readFields(meaning.entity, args.columns, 'select', `${meaning.entity.name}.count`, scope)
      return { as, kind: 'measure', measure: countOf(fields, args.distinct === true) }
    }
    case 'measure':
      return { as, kind: 'measure', measure: measureOf(meaning.fn, meaning.field, as) }
    default:
      throw new EntenteError('INTERNAL', `${chosen.name} is no part of a query`)
  }
}
