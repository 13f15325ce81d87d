/** Proposes which tables of different sources are pieces or copies of one entity. */
import { groupBy } from '../../values/collections.ts'
import { keyOf } from '../../values/types.ts'
import type { DraftEntity } from './entities.ts'
import { countShared, isCoded } from './evidence.ts'
import { singular, spelling } from './names.ts'
import { inline } from './render.ts'
import { countFound, type SampledColumn, type SampledTable } from './tables.ts'

/** Fewer columns agree by chance, as `id` and `name` do. */
const tellingColumnsMin = 3
/** Tables that have this share of their columns in common hold the same facts. */
const commonShareMin = 0.6
const listedValuesMax = 5

type Pair = readonly [SampledColumn, SampledColumn]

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

async function compare(a: DraftEntity, b: DraftEntity): Promise<{ form: string; note: string } | undefined> {
  const common = a.table.columns.flatMap((mine): Pair[] => {
    const theirs = b.table.columns.find(({ name }) => spelling(name) === spelling(mine.name))
    return theirs ? [[mine, theirs]] : []
  })
  const [mine, theirs] = common.find(([column, other]) => column === a.key[0] || other === b.key[0]) ?? [
    a.key[0],
    b.key[0],
  ]
  if (!mine || !theirs || mine.values.size === 0 || theirs.values.size === 0) return undefined
  const found = await countFound(mine, b.table, theirs)
  const widest = Math.max(a.table.columns.length, b.table.columns.length)
  const respelt = common.filter(([one, other]) => one.name !== other.name)
  const evidence = [
    `they have ${common.length} of ${widest} columns in common`,
    `${found} of ${mine.values.size} sampled values of ${mine.name} are in both`,
    ...respelt.slice(0, listedValuesMax).map(([one, other]) => `${one.name} is spelt ${other.name}`),
  ].join('; ')
  const propose = (what: string, form: string, more: readonly object[] = []) => {
    const members = [a, b].map(({ table }, index) => ({
      source: table.source.name,
      ...table.info.name,
      ...more[index],
    }))
    const from = [`  from: { ${form}: [`, ...members.map((member) => `    ${inline(member)},`), '  ] },'].join('\n')
    return { form, note: `Likely ${what}: ${a.table.label} and ${b.table.label}; ${evidence}.\n${from}` }
  }
  if (common.length < widest * commonShareMin) {
    const columns = [a, b].map((entity) => ({ columns: entity.table.columns.map((column) => entity.field(column)) }))
    return found >= mine.values.size / 2 ? propose('vertical fragments', 'join', columns) : undefined
  }
  if (found === 0) return propose('horizontal fragments', 'union', dividing(a, common))
  return haveSameRows(common.filter((pair) => pair.every(({ cells }) => cells.length > 0)))
    ? propose('copies', 'replicas')
    : propose('overlapping records', 'merge')
}

function haveSameRows(common: readonly Pair[]): boolean {
  const rowsOf = (columns: readonly SampledColumn[]): string =>
    String(columns[0]?.cells.map((_, row) => keyOf(columns.map(({ cells }) => cells[row] ?? null))).sort())
  return rowsOf(common.map(([mine]) => mine)) === rowsOf(common.map(([, theirs]) => theirs))
}

/** A `where` for each of two fragments, if some column has a few values in one, and none of those in the other. */
function dividing(entity: DraftEntity, common: readonly Pair[]): object[] {
  const [best] = common
    .filter((pair) => countShared(...pair) === 0 && pair.every(({ cells }) => !cells.includes(null)))
    .flatMap((pair) => pair.map((column, side) => ({ column, side, field: entity.field(pair[0]) })))
    .filter(({ column }) => isCoded(column) && column.values.size <= listedValuesMax)
    .sort((x, y) => x.column.values.size - y.column.values.size)
  if (!best) return []
  return [0, 1].map((side) => ({
    where: { [best.field]: { [side === best.side ? '_in' : '_nin']: [...best.column.values] } },
  }))
}
