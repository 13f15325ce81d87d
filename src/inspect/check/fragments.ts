/** Rows that are not where the federation file says, or are there more than once. */
import { type Entity, type Field, type JoinPlacement, type Part, type Placement, partsOf } from '../../catalog/index.ts'
import { factsOf } from '../../planner/index.ts'
import { must, perObject } from '../../runtime/index.ts'
import { fieldsIn } from '../../storage/index.ts'
import { always, and, isAlways, type NamedRow, or, rowTest } from '../../values/index.ts'
import { error, warning } from './finding.ts'
import { confined, formsIn, type NestedPlacement, partsIn, titleOf } from './forms.ts'
import { type Probe, suspects, textOf } from './row-scanner.ts'
import type { ScratchItem } from './scratch.ts'

export function fragmentProbes(entity: Entity): Probe[] {
  const forms = formsIn(entity.from)
  const fragments = forms.filter(({ within }) => isDivided(within.at(-1)))
  return [
    ...forms.flatMap(({ form, within }) =>
      within.at(-1)?.kind !== 'union' && (form.kind === 'part' || form.kind === 'union')
        ? duplicates(entity, confined({ form, within }))
        : [],
    ),
    ...fragments.flatMap((fragment) => [...excludedRows(entity, fragment), ...misfiled(entity, fragment.form)]),
    ...forms.flatMap(({ form, within }) =>
      form.kind === 'join' ? verticalParts(entity, confined({ form, within })) : [],
    ),
  ]
}

const isDivided = (form: Placement | undefined): boolean => form?.kind === 'union' && form.members.length > 1

/** The members of a union and of the unions in it, each with the `where` of those round it. */
function piecesOf(form: Placement): Placement[] {
  if (form.kind !== 'union') return [form]
  return form.members.flatMap(piecesOf).map((piece) => ({ ...piece, where: and([form.where, piece.where]) }))
}

function duplicates(entity: Entity, form: Placement): Probe {
  return {
    subject: `the keys of ${titleOf(form)}`,
    reads: [form],
    async *run(look) {
      const keys = await look.keys(entity, ...piecesOf(form))
      const problem = error('duplicate', `a key is stored more than once in ${titleOf(form)}`)
      yield* suspects(problem, look.scratch.repeated(keys), ({ value, note }) => `${value}: in ${note}`)
    },
  }
}

function keyItem(entity: Entity, row: NamedRow, fields: readonly Field[]): ScratchItem {
  return { value: textOf(row, entity.key), note: textOf(row, [...new Set([...entity.key, ...fields])]) }
}

const sameTable = (a: Part, b: Part): boolean =>
  a.source === b.source && a.table.schema === b.table.schema && a.table.table === b.table.table

/** The rows of a fragment's tables that its `where` leaves out, and that no other part over the same table takes. */
function excludedRows(entity: Entity, { form, within }: NestedPlacement): Probe[] {
  const union = placingIn(must(within.at(-1)))
  return partsOf(form).flatMap((part): Probe[] => {
    const tested = [...new Set(fieldsIn(form.where))].filter((field) => part.fields.has(field))
    if (tested.length === 0) return []
    const stays = rowTest(form.where)
    const whole = form === part ? { ...part, where: always } : part
    const run: Probe['run'] = async function* (look) {
      const placing = union.fields.filter((field) => part.fields.has(field))
      const list = await look.list(look.rows(entity, whole, [...tested, ...placing]), (row) => {
        if (stays(row)) return undefined
        const { value, note } = keyItem(entity, row, tested)
        return { value, note: JSON.stringify([note, union.fits(row)]) }
      })
      if (look.scratch.isEmpty(list)) return
      const neighbours = partsIn(entity.from).filter(({ form: other }) => other !== part && sameTable(part, other))
      const outside = [await look.keys(entity, ...neighbours.map(confined))]
      const wrong = error('misplaced', `rows of ${titleOf(part)} belong in another fragment, so no query shows them`)
      const homeless = warning('misplaced', `rows of ${titleOf(part)} fit no fragment, so no query shows them`)
      for (const { note } of look.scratch.select(list, { outside })) {
        const [row, fitsAnother] = JSON.parse(note) as [string, boolean]
        yield { problem: fitsAnother ? wrong : homeless, row }
      }
    }
    return [{ subject: `where the rows of ${titleOf(part)} belong`, reads: [part], run }]
  })
}

/** The fields by which a union places its rows, and whether a row fits any of its members. */
const placingIn = perObject((union: Placement) => {
  const facts = or(union.kind === 'part' ? [] : union.members.map(factsOf))
  return { fields: [...new Set(fieldsIn(facts))], fits: rowTest(facts) }
})

/** A fragment that is chosen by a field which it does not hold shows its rows whatever that field says. */
function misfiled(entity: Entity, form: Placement): Probe[] {
  const tested = fieldsIn(form.where)
  if (tested.every((field) => form.fields.has(field))) return []
  const fits = rowTest(form.where)
  const run: Probe['run'] = async function* (look) {
    const within = [await look.keys(entity, form)]
    const unfit = await look.list(look.rows(entity, entity.from, tested), (row) =>
      fits(row) ? undefined : keyItem(entity, row, tested),
    )
    const problem = error('misplaced', `rows of ${titleOf(form)} do not satisfy its "where"`)
    yield* suspects(problem, look.scratch.select(unfit, { within }), ({ note }) => note)
  }
  return [{ subject: `where the rows of ${titleOf(form)} belong`, reads: [form, entity.from], run }]
}

function verticalParts(entity: Entity, join: JoinPlacement): Probe[] {
  const [first, ...others] = join.members as [Placement, ...Placement[]]
  return others.map((member) => ({
    subject: `that ${titleOf(member)} has the rows of ${titleOf(first)}`,
    reads: [first, member, entity.from],
    async *run(look) {
      const wanted = await look.keys(entity, confined({ form: first, within: [join] }))
      const held = await look.keys(entity, confined({ form: member, within: [join] }))
      const isNeeded = [...member.fields].some((field) => !field.nullable && !first.fields.has(field))
      if (isNeeded || isAlways(member.where)) {
        const problem = (isNeeded ? error : warning)(
          'missing-part',
          `rows of ${titleOf(first)} have no part in ${titleOf(member)}`,
        )
        yield* suspects(problem, look.scratch.select(wanted, { outside: [held] }))
      }
      // One table may complete the rows of several fragments.
      const outside = [isAlways(join.where) ? wanted : await look.keys(entity, first)]
      if (join.name !== entity.from.name) outside.push(await look.keys(entity, entity.from))
      const problem = error(
        'missing-part',
        `rows of ${titleOf(member)} have no part in ${titleOf(first)}, so no query shows them`,
      )
      yield* suspects(problem, look.scratch.select(held, { outside }))
    },
  }))
}
