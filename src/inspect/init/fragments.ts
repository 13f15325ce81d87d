/** Proposes which tables of different sources are pieces or copies of one entity. */
import { groupBy, must } from '../../runtime/index.ts'
import { type Cell, cast, isGood } from '../../values/index.ts'
import type { DraftEntity } from './entities.ts'
import { isCodeColumn } from './evidence.ts'
import { singular, spelling } from './names.ts'
import { type ColumnPair, isContradicted, isCorroborated, overlapOf, swapped } from './overlap.ts'
import { inline } from './render.ts'
import { countRows, holdsThroughout, type SampledColumn, type SampledTable } from './tables.ts'

/** Fewer columns agree by chance, as `id` and `name` do. */
const tellingColumnsMin = 3
/** Tables that have this share of their columns in common hold the same facts. */
const commonShareMin = 0.6
const listedValuesMax = 5

/** Tables are compared if they agree in one of these. */
const likenesses: readonly ((table: SampledTable) => string | undefined)[] = [
  ({ info }) => spelling(singular(info.name.table)),
  ({ columns }) => (columns.length < tellingColumnsMin ? undefined : spellings(columns)),
  ({ key }) => (spellings(key) === 'id' ? undefined : spellings(key)),
]

const spellings = (columns: readonly SampledColumn[]): string =>
  String(columns.map(({ name }) => spelling(name)).sort())

/** Answers whether it has proposed a union of two entities. */
export async function proposeFragments(
  entities: readonly DraftEntity[],
): Promise<(a: DraftEntity, b: DraftEntity) => boolean> {
  const forms = new Map<string, string | undefined>()
  const nameOf = (a: DraftEntity, b: DraftEntity): string => String([a.name, b.name].sort())
  for (const likeness of likenesses) {
    for (const [shared, [first, ...others]] of groupBy(entities, ({ table }) => likeness(table))) {
      if (shared === undefined || !first) continue
      for (const other of others) {
        if (other.table.source === first.table.source || forms.has(nameOf(first, other))) continue
        const proposal = await compare(first, other)
        forms.set(nameOf(first, other), proposal?.form)
        if (proposal) first.proposals.push(proposal.note)
      }
    }
  }
  return (a, b) => forms.get(nameOf(a, b)) === 'union'
}

interface Proposal {
  readonly form: keyof typeof meanings
  readonly note: string
}

const meanings = {
  union: 'horizontal fragments',
  join: 'vertical fragments',
  replicas: 'copies',
  merge: 'overlapping records',
}

async function compare(a: DraftEntity, b: DraftEntity): Promise<Proposal | undefined> {
  const common = a.table.columns.flatMap((mine): ColumnPair[] => {
    const theirs = b.table.columns.find(({ name }) => spelling(name) === spelling(mine.name))
    return theirs ? [[mine, theirs]] : []
  })
  const key = pairKeys(a, b, common)
  if (!key || key.flat().some(({ values }) => values.size === 0)) return undefined
  const others = common.filter((pair) =>
    pair.every((column) => column.cells.length > 0 && !key.flat().includes(column)),
  )
  const forth = await overlapOf(a.table, b.table, key, others)
  const back = await overlapOf(b.table, a.table, swapped(key), swapped(others))
  const overlap = forth.found >= back.found ? forth : back
  if (forth.repeats || back.repeats || isContradicted(overlap)) return undefined

  const widest = Math.max(a.table.columns.length, b.table.columns.length)
  const respelt = common.filter(([one, other]) => one.name !== other.name)
  const differing = overlap.columns.filter(({ identical }) => !identical).map(({ column }) => column.name)
  const sampled = (overlap === forth ? a : b).table.sampleRows
  const evidence = [
    `they have ${common.length} of ${widest} columns in common`,
    `${overlap.found} of ${sampled} sampled values of ${key.map(([{ name }]) => name).join(', ')} are in both`,
    ...(differing.length > 0 ? [`some of those rows differ in ${differing.slice(0, listedValuesMax).join(', ')}`] : []),
    ...respelt.slice(0, listedValuesMax).map(([one, other]) => `${one.name} is spelt ${other.name}`),
  ].join('; ')
  const propose = (form: Proposal['form'], more: readonly object[] = [], order = [a, b]): Proposal => {
    const members = order.map(({ table }, index) => ({ source: table.source.name, ...table.info.name, ...more[index] }))
    const from = [`  from: { ${form}: [`, ...members.map((member) => `    ${inline(member)},`), '  ] },'].join('\n')
    return { form, note: `Likely ${meanings[form]}: ${a.table.label} and ${b.table.label}; ${evidence}.\n${from}` }
  }

  const [aWithinB, bWithinA] = [forth.found === a.table.sampleRows, back.found === b.table.sampleRows]
  if (common.length < widest * commonShareMin) {
    // The first member decides which rows exist, so it must have every key of the second.
    if (!aWithinB && !bWithinA) return undefined
    const isReversed = !bWithinA || (aWithinB && (await isLarger(b, a)))
    const [order, { found }] = isReversed ? [[b, a], back] : [[a, b], forth]
    if (found < must(order[0]).table.sampleRows / 2) return undefined
    const columns = order.map((entity) => ({ columns: entity.table.columns.map((column) => entity.field(column)) }))
    return propose('join', columns, order)
  }
  if (overlap.found === 0) return propose('union', await dividing(a, b, common))
  const isIdentical = [forth, back].every(({ columns }) => columns.every(({ identical }) => identical))
  if (aWithinB && bWithinA && isIdentical && common.length === widest) {
    const count = await countRows(a.table)
    if (count !== undefined && count === (await countRows(b.table))) return propose('replicas')
  }
  return isCorroborated(overlap) ? propose('merge') : undefined
}

const isLarger = async (a: DraftEntity, b: DraftEntity): Promise<boolean> =>
  ((await countRows(a.table)) ?? 0) > ((await countRows(b.table)) ?? 0)

/** The key of either table with its namesakes in the other; or else the two keys, if each is one column. */
function pairKeys(a: DraftEntity, b: DraftEntity, common: readonly ColumnPair[]): ColumnPair[] | undefined {
  for (const [side, { key }] of [a, b].entries()) {
    const pairs = common.filter((pair) => key.includes(must(pair[side])))
    if (pairs.length === key.length) return pairs
  }
  return a.key.length === 1 && b.key.length === 1 ? [[must(a.key[0]), must(b.key[0])]] : undefined
}

/**
 * A `where` for each of two fragments, if some column has a few values in one, and none of those in the other. A row
 * that fails its fragment's `where` is hidden, so the samples only suggest the column, and all the rows must confirm it.
 */
async function dividing(a: DraftEntity, b: DraftEntity, common: readonly ColumnPair[]): Promise<object[]> {
  const candidates = common
    .flatMap((pair) => pair.map((column, side) => ({ pair, column, side })))
    .filter(({ column }) => isCodeColumn(column) && column.values.size <= listedValuesMax)
    .sort((x, y) => x.column.values.size - y.column.values.size)
  for (const { pair, column, side } of candidates) {
    // The field has the type of the first table's column.
    const [own] = pair
    const listed = [...column.values].map((value) => cast(column.type, own.type, value)).filter(isGood)
    const fits = (index: number) => (stored: Cell) => {
      const cell = cast(must(pair[index]).type, own.type, stored)
      return isGood(cell) && listed.includes(cell) === (index === side)
    }
    if (!pair.every(({ cells }, index) => cells.every(fits(index)))) continue
    if ((await holdsThroughout(a.table, own, fits(0))) && (await holdsThroughout(b.table, pair[1], fits(1)))) {
      return [0, 1].map((index) => ({ where: { [a.field(own)]: { [index === side ? '_in' : '_nin']: listed } } }))
    }
  }
  return []
}
