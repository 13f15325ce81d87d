/** Copies that differ from the first. */
import { createHash } from 'node:crypto'
import type { Entity, Placement, ReplicasPlacement } from '../../catalog/index.ts'
import { cellOf } from '../../storage/index.ts'
import type { Cell } from '../../values/index.ts'
import { error } from './finding.ts'
import { confined, formsIn, titleOf } from './forms.ts'
import { type Probe, type RowScanner, type Suspect, shown, suspects, textOf } from './row-scanner.ts'
import type { ScratchList } from './scratch.ts'

const shownLengthMax = 40

export function copyProbes(entity: Entity): Probe[] {
  return formsIn(entity.from).flatMap(({ form, within }) =>
    form.kind === 'replicas'
      ? [
          {
            subject: `the copies of ${form.name}`,
            reads: form.members,
            run: (look: RowScanner) => compareCopies(look, entity, confined({ form, within })),
          },
        ]
      : [],
  )
}

/** Each row that a copy lacks, has in excess, or has with other values. Values are compared as their fields show them. */
async function* compareCopies(look: RowScanner, entity: Entity, replicas: ReplicasPlacement): AsyncIterable<Suspect> {
  const [primary, ...copies] = replicas.members as [Placement, ...Placement[]]
  const fields = [...replicas.fields].filter((field) => !entity.key.includes(field))
  const listOf = (copy: Placement): Promise<ScratchList> =>
    look.list(look.rows(entity, confined({ form: copy, within: [replicas] }), fields), (row) => ({
      value: textOf(row, entity.key),
      note: JSON.stringify(fields.map((field) => brief(cellOf(row, field)))),
    }))
  const original = await listOf(primary)
  for (const copy of copies) {
    const list = await listOf(copy)
    const problem = (how: string) =>
      error('copies', `the copy ${titleOf(copy)} differs from ${titleOf(primary)}: ${how}`)
    yield* suspects(problem('it lacks rows'), look.scratch.select(original, { outside: [list] }))
    yield* suspects(problem('it has more rows'), look.scratch.select(list, { outside: [original] }))
    for (const { value, note, other } of look.scratch.changed(original, list)) {
      const [right, found] = [JSON.parse(note) as string[], JSON.parse(other) as string[]]
      const changes = fields.flatMap(({ name }, at) =>
        right[at] === found[at] ? [] : `${name} is ${found[at]}, not ${right[at]}`,
      )
      yield { problem: problem('it has other values'), row: `${value}: ${changes.join('; ')}` }
    }
  }
}

/** Short, and equal only for equal cells. */
function brief(cell: Cell): string {
  const text = shown(cell)
  if (text.length <= shownLengthMax) return text
  const digest = createHash('sha256').update(JSON.stringify(cell)).digest('base64url')
  return `${text.slice(0, shownLengthMax)}… (#${digest.slice(0, 16)})`
}
