/** Rows whose parent is missing, is not the only one, or lives in another fragment than they follow. */
import type { Entity, Field, Placement, Relation } from '../../catalog/index.ts'
import { leadsToKey, sameLink } from '../../planner/index.ts'
import { cellOf, ownFields, targetFields, tupleOf } from '../../storage/index.ts'
import { always } from '../../values/index.ts'
import { error, warning } from './finding.ts'
import { formsIn, titleOf } from './forms.ts'
import { type Probe, type RowScanner, suspects, textOf } from './row-scanner.ts'
import type { ScratchList } from './scratch.ts'

export function linkProbes(entity: Entity): Probe[] {
  const references = [...entity.relations.values()].filter(isReference)
  const unmirrored = entity.incoming.filter(
    (relation) =>
      relation.kind === 'many' && startsAtKey(relation) && !references.some((one) => sameLink(one, relation, true)),
  )
  return [
    ...references.map((relation) => orphans(relation, error)),
    ...unmirrored.map((relation) => orphans(reversed(relation), warning)),
    ...[...entity.relations.values()].filter((one) => one.kind === 'one' && !leadsToKey(one)).map(ambiguities),
    ...formsIn(entity.from).flatMap(({ form }) => followers(entity, form)),
  ]
}

const startsAtKey = (relation: Relation): boolean =>
  relation.owner.key.every((field) => ownFields(relation).includes(field))

/** A `one` relation that starts at the key leads to an optional extension of the row, unless it is enforced. */
const isReference = (relation: Relation): boolean =>
  relation.kind === 'one' && (relation.onDelete !== undefined || !startsAtKey(relation))

const reversed = (relation: Relation): Relation => ({
  ...relation,
  owner: relation.target,
  target: relation.owner,
  on: relation.on.map(([mine, theirs]) => [theirs, mine]),
})

/** The links of these rows, in the types of the parent's fields. A link with a null in it refers to nothing. */
function children(look: RowScanner, relation: Relation, form: Placement): Promise<ScratchList> {
  const { owner } = relation
  const own = ownFields(relation)
  const named: Field[] = [...new Set([...owner.key, ...own])]
  return look.list(look.rows(owner, form, own), (row) => {
    if (own.some((field) => cellOf(row, field) === null)) return undefined
    return { value: JSON.stringify(tupleOf(row, own, targetFields(relation)) ?? null), note: textOf(row, named) }
  })
}

function parents(look: RowScanner, relation: Relation, form: Placement): Promise<ScratchList> {
  const theirs = targetFields(relation)
  return look.list(look.rows(relation.target, form, theirs), (row) => {
    const tuple = tupleOf(row, theirs)
    return tuple && { value: JSON.stringify(tuple), note: '' }
  })
}

function orphans(relation: Relation, severity: typeof error): Probe {
  const { name, owner, target } = relation
  const problem = severity('orphan', `orphans: no ${target.name} matches these rows (the relation ${name})`)
  return {
    subject: `the relation ${name}`,
    reads: [owner.from, target.from],
    async *run(look) {
      const outside = [await parents(look, relation, target.from)]
      const links = await children(look, relation, owner.from)
      yield* suspects(problem, look.scratch.select(links, { outside }), ({ note }) => note)
    },
  }
}

function ambiguities(relation: Relation): Probe {
  const { name, owner, target } = relation
  const problem = error('duplicate', `several rows of ${target.name} match these rows (the "one" relation ${name})`)
  return {
    subject: `that the relation ${name} has one match at most`,
    reads: [owner.from, target.from],
    async *run(look) {
      const matches = await parents(look, relation, target.from)
      const links = await children(look, relation, owner.from)
      yield* suspects(problem, look.scratch.repeatedIn(links, matches), ({ note }) => note)
    },
  }
}

function followers(entity: Entity, form: Placement): Probe[] {
  if (!form.follows) return []
  const { relation, fragment } = form.follows
  const { target } = relation
  const problem = error('misplaced', `rows of ${titleOf(form)} have their ${target.name} outside ${titleOf(fragment)}`)
  const run: Probe['run'] = async function* (look) {
    const within = [await parents(look, relation, target.from)]
    const outside = [await parents(look, relation, completed(target, fragment, targetFields(relation)))]
    const links = await children(look, relation, completed(entity, form, ownFields(relation)))
    yield* suspects(problem, look.scratch.select(links, { within, outside }), ({ note }) => note)
  }
  return [{ subject: `where the rows of ${titleOf(form)} belong`, reads: [form, fragment, target.from], run }]
}

/** The fragment, joined to the rest of its entity if it lacks one of the fields. */
function completed({ from }: Entity, fragment: Placement, fields: readonly Field[]): Placement {
  if (fields.every((field) => fragment.fields.has(field))) return fragment
  return { kind: 'join', name: fragment.name, fields: from.fields, where: always, members: [fragment, from] }
}
