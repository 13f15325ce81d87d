/** How each source takes part in commits and in isolation, and what would improve that. */
import { type Catalog, partsOf, type SourceSettings } from '../../catalog/index.ts'
import { obstacleOf, shortcomingsOf } from '../../commit/index.ts'
import { groupBy, ignore, messageOf } from '../../runtime/index.ts'
import type { Capabilities, Sources, TableInfo } from '../../source/index.ts'

export type SourceReport = { readonly source: string } & (
  | { readonly up: false; readonly error: string }
  | {
      readonly up: true
      readonly engine: string
      /** Its part in a transaction that writes other sources too. */
      readonly commit: 'two-phase' | 'last resource' | 'compensation' | 'alone only' | 'read-only'
      /** What guards a transaction against the source's own applications. */
      readonly isolation: 'tickets' | 'locks' | 'compare and set' | 'none'
      /** What a query reads from when a commit overlaps it. */
      readonly queries: 'snapshots' | 'shared locks'
      readonly advice: readonly string[]
    }
)

interface Known {
  readonly settings: SourceSettings
  readonly can: Capabilities
  /** Those that the federation maps and the source could describe. None if it is read-only. */
  readonly tables: readonly TableInfo[]
}

const isWritable = ({ settings, can }: Known): boolean => !settings.readOnly && can.writable !== false

const isUnpreparable = ({ unpreparableBecause }: TableInfo): boolean => unpreparableBecause !== undefined

const mayPrepare = ({ settings, can }: Known): boolean => can.prepare && settings.commit === 'auto'

/** With at least one of its tables. */
const prepares = (known: Known): boolean =>
  mayPrepare(known) && (known.tables.length === 0 || !known.tables.every(isUnpreparable))

/** Whether it commits at once, and leaves a marker by which it can decide for the others. */
const decides = (known: Known): boolean =>
  isWritable(known) && !prepares(known) && known.settings.bookkeeping && known.can.transactions

/** It never rejects: a source that does not answer is reported so. */
export async function reportSources(catalog: Catalog, sources: Sources): Promise<SourceReport[]> {
  const asked = await Promise.all([...catalog.sources.values()].map((each) => ask(catalog, sources, each)))
  const deciders = asked.filter((each) => 'can' in each && decides(each)).length
  return asked.map((each): SourceReport => {
    const source = each.settings.name
    if ('error' in each) return { source, up: false, error: each.error }
    const { engine, snapshots } = each.can
    return {
      source,
      up: true,
      engine,
      commit: commitOf(each, deciders),
      isolation: isolationOf(each),
      queries: snapshots ? 'snapshots' : 'shared locks',
      advice: [
        ...shortcomingsOf(catalog, each.settings, each.can),
        ...adviceOnSettings(each),
        ...adviceOnTables(each, deciders),
      ],
    }
  })
}

async function ask(
  catalog: Catalog,
  sources: Sources,
  settings: SourceSettings,
): Promise<Known | { settings: SourceSettings; error: string }> {
  const source = sources.get(settings.name)
  try {
    await source.ping()
    const can = await source.capabilities()
    return { settings, can, tables: settings.readOnly ? [] : await tablesAt(catalog, sources, settings.name) }
  } catch (error) {
    return { settings, error: messageOf(error) }
  }
}

/** A table that cannot be described is left to the check of the schemas. */
async function tablesAt({ entities }: Catalog, sources: Sources, source: string): Promise<TableInfo[]> {
  const parts = [...entities.values()].flatMap(({ from }) => partsOf(from)).filter((part) => part.source === source)
  const described = await Promise.all(parts.map(({ table }) => sources.table(source, table).catch(ignore)))
  return [...new Map(described.flatMap((info) => (info ? [[info.id, info] as const] : []))).values()]
}

function commitOf(known: Known, deciders: number): (SourceReport & { up: true })['commit'] {
  if (!isWritable(known)) return 'read-only'
  if (prepares(known)) return 'two-phase'
  if (!known.settings.bookkeeping) return 'alone only'
  return decides(known) && deciders === 1 ? 'last resource' : 'compensation'
}

function isolationOf(known: Known): (SourceReport & { up: true })['isolation'] {
  const { settings, can } = known
  if (!isWritable(known)) return 'none'
  if (settings.ordering && can.serializable) return 'tickets'
  return can.rowLocks ? 'locks' : 'compare and set'
}

function* adviceOnSettings(known: Known): Iterable<string> {
  const { settings, can } = known
  if (!isWritable(known)) return
  if (can.prepare && settings.commit !== 'auto')
    yield "Remove commit: 'compensate', so that no write is visible before it is certain."
  if (!prepares(known) && !settings.bookkeeping)
    yield 'Remove bookkeeping: false, so that it can be written together with other sources.'
  if (settings.ordering && !can.serializable)
    yield "Remove ordering: 'ticket': this source has no serializable level, and refuses transactions with it."
}

function* adviceOnTables(known: Known, deciders: number): Iterable<string> {
  if (!isWritable(known)) return
  const tables = known.tables.filter((table) => mayPrepare(known) && isUnpreparable(table))
  const fallback = commitOf({ ...known, tables }, decides(known) ? deciders : deciders + 1)
  for (const { name, unpreparableBecause } of tables) {
    yield `A transaction that uses ${name.table} cannot prepare here, because ${unpreparableBecause}. Its commit is: ${fallback}.`
  }

  const isCompensated = (table: TableInfo): boolean =>
    (tables.includes(table) ? fallback : commitOf(known, deciders)) === 'compensation'
  const final = known.tables.filter((table) => !table.capturable && table.transactional && isCompensated(table))
  for (const [because, alike] of groupBy(final, (table) => obstacleOf(table).because)) {
    yield `A write to ${namesOf(alike)} cannot be undone (${because}), so this source commits last. Together with another such source, it is NOT_UNDOABLE.`
  }

  const unlocked = known.tables.filter(({ rowLocks, view }) => known.can.rowLocks && rowLocks === false && !view)
  if (unlocked.length > 0) {
    yield `Privileges or policies keep this user from locking the rows of ${namesOf(unlocked)}. Their isolation is: compare and set.`
  }
}

const namesOf = (tables: readonly TableInfo[]): string => tables.map(({ name }) => name.table).join(', ')
