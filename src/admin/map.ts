/** The catalog as plain data. It holds no URL, since one may hold a password. */
import type { Catalog, Entity, Placement } from '../catalog/index.ts'
import { tableText, whereText } from '../planner/index.ts'
import type { FederationMap, MappedEntity, MappedFragment } from './contract.ts'

export function mapOf({ name, sources, entities }: Catalog): FederationMap {
  return { name, sources: [...sources.keys()], entities: [...entities.values()].map(entityOf) }
}

function entityOf({ name, description, fields, key, relations, from }: Entity): MappedEntity {
  return {
    name,
    description,
    fields: [...fields.values()].map((field) => ({
      name: field.name,
      type: field.nullable ? `${field.type}?` : field.type,
      isKey: key.includes(field),
    })),
    relations: [...relations.values()].map(({ name, target, kind }) => ({
      name,
      target: target.name,
      isMany: kind === 'many',
    })),
    from: fragmentOf(from),
  }
}

function fragmentOf(placement: Placement): MappedFragment {
  const { where, follows } = placement
  const following = follows ? `follows ${follows.relation.name} in ${follows.fragment.name}` : ''
  const rows = [whereText(where), following].filter(Boolean).join(', ')
  if (placement.kind !== 'part') return { kind: placement.kind, rows, members: placement.members.map(fragmentOf) }
  const { source, table, unnest, fields } = placement
  return {
    kind: 'part',
    rows,
    source,
    table: unnest ? `${tableText(table)}.${unnest}[]` : tableText(table),
    fields: [...fields].map(({ name }) => name),
  }
}
