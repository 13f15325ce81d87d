/** Ways to walk a catalog's entities and their forms. */
import { type Catalog, crosswalksOf, type Entity, type Part, type Placement, partsOf } from '../../catalog/index.ts'
import { tableText } from '../../planner/index.ts'
import { and } from '../../values/index.ts'

/** The entities, and the hidden ones that stand for their crosswalk tables. */
export function entitiesOf({ entities }: Catalog): Entity[] {
  return [...entities.values()].flatMap((entity) => [entity, ...partsOf(entity.from).flatMap(crosswalksOf)])
}

/** A form, with those round it from the outermost in. */
export interface NestedPlacement<P extends Placement = Placement> {
  readonly form: P
  readonly within: readonly Placement[]
}

export function formsIn(form: Placement, within: readonly Placement[] = []): NestedPlacement[] {
  const members = form.kind === 'part' ? [] : form.members
  return [{ form, within }, ...members.flatMap((member) => formsIn(member, [...within, form]))]
}

/** The form without the rows that those round it leave out. */
export const confined = <P extends Placement>({ form, within }: NestedPlacement<P>): P => ({
  ...form,
  where: and([...within, form].map(({ where }) => where)),
})

export const partsIn = (form: Placement): NestedPlacement<Part>[] =>
  formsIn(form).filter((nested): nested is NestedPlacement<Part> => nested.form.kind === 'part')

/** A part goes by its table, which is where a finding is mended. */
export const titleOf = (form: Placement): string =>
  form.kind === 'part' ? `${form.source}.${tableText(form.table)}` : form.name
