/** The query that answers a write with its rows. Unless variables shape it, it is read, and so planned, only once. */
import { type ASTNode, BREAK, type FieldNode, visit } from 'graphql'
import type { Entity } from '../catalog/model.ts'
import { visibleRows } from '../query/arguments.ts'
import type { Query, Selection } from '../query/query.ts'
import type { Binder, RequestScope } from '../query/scope.ts'
import { isAlways } from '../values/filter.ts'
import type { Params } from '../values/operand.ts'
import type { FragmentDefinitions } from './fields.ts'
import type { ChosenField } from './operation.ts'
import { selectionsOf } from './selections.ts'

/** A node belongs to one role's copy of a document, and lives no longer than that stays cached. */
const known = new WeakMap<FieldNode, { query: Query; bind: Binder }>()

export function returningOf(
  chosen: ChosenField,
  entity: Entity,
  single: boolean,
  outer: RequestScope,
): { query: Query; params: Params } {
  const { as, nodes, fragments } = chosen
  const node = nodes.length === 1 ? nodes[0] : undefined
  const cached = node && known.get(node)
  const params = cached?.bind([], outer.caller)
  if (cached && params) return { query: cached.query, params }

  const scope = outer.sibling()
  const rows = visibleRows(entity, 'given', scope)
  const query: Query = { select: [{ as, kind: 'rows', rows, single, select: selectionsOf(chosen, scope) }] }
  const bind = scope.binder()
  if (bind && node?.selectionSet && !hasVariables(node.selectionSet, fragments)) known.set(node, { query, bind })
  return { query, params: scope.params }
}

/** Whether the query shows only the key, of rows that no filter hides. */
export function needsOnlyKey({ select }: Query, entity: Entity): boolean {
  const isOfKey = (member: Selection): boolean =>
    member.kind === 'constant' || (member.kind === 'value' && entity.key.includes(member.term.field))
  return select.every((root) => root.kind === 'rows' && isAlways(root.rows.where) && root.select.every(isOfKey))
}

function hasVariables(root: ASTNode, fragments: FragmentDefinitions): boolean {
  const reached = new Set<ASTNode | undefined>([root])
  let found = false
  for (const node of reached) {
    if (!node || found) continue
    visit(node, {
      FragmentSpread: ({ name }) => void reached.add(fragments.get(name.value)),
      Variable() {
        found = true
        return BREAK
      },
    })
  }
  return found
}
