/** How each source takes part in commits and in isolation, and what would improve that. */
import type { Catalog, SourceSettings } from '../../catalog/model.ts'
import type { Capabilities } from '../../source/capabilities.ts'
import type { Source } from '../../source/source.ts'
import type { Sources } from '../../source/sources.ts'
import { messageOf } from '../../values/errors.ts'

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
}

const prepares = ({ settings, can }: Known): boolean => can.prepare && settings.commit === 'auto'

/** Whether it commits at once, and leaves a marker by which it can decide for the others. */
const decides = (known: Known): boolean =>
  !known.settings.readOnly && !prepares(known) && known.settings.bookkeeping && known.can.transactions

/** It never rejects: a source that does not answer is reported so. */
export async function reportSources(catalog: Catalog, sources: Sources): Promise<SourceReport[]> {
  const asked = await Promise.all([...catalog.sources.values()].map((each) => ask(each, sources.get(each.name))))
  const deciders = asked.filter((each) => 'can' in each && decides(each)).length
  return asked.map((each): SourceReport => {
    const source = each.settings.name
    if ('error' in each) return { source, up: false, error: each.error }
    const { engine, snapshots, advice } = each.can
    return {
      source,
      up: true,
      engine,
      commit: commitOf(each, deciders),
      isolation: isolationOf(each),
      queries: snapshots ? 'snapshots' : 'shared locks',
      advice: [...advice, ...adviceOnSettings(each)],
    }
  })
}

async function ask(
  settings: SourceSettings,
  source: Source,
): Promise<Known | { settings: SourceSettings; error: string }> {
  try {
    await source.ping()
    return { settings, can: await source.capabilities() }
  } catch (error) {
    return { settings, error: messageOf(error) }
  }
}

function commitOf(known: Known, deciders: number): (SourceReport & { up: true })['commit'] {
  if (known.settings.readOnly) return 'read-only'
  if (prepares(known)) return 'two-phase'
  if (!known.settings.bookkeeping) return 'alone only'
  return decides(known) && deciders === 1 ? 'last resource' : 'compensation'
}

function isolationOf({ settings, can }: Known): (SourceReport & { up: true })['isolation'] {
  if (settings.readOnly) return 'none'
  if (settings.ordering && can.serializable) return 'tickets'
  return can.rowLocks ? 'locks' : 'compare and set'
}

function* adviceOnSettings(known: Known): Iterable<string> {
  const { settings, can } = known
  if (settings.readOnly) return
  if (can.prepare && !prepares(known))
    yield "Remove commit: 'compensate', so that no write is visible before it is certain."
  if (!prepares(known) && !settings.bookkeeping)
    yield 'Remove bookkeeping: false, so that it can be written together with other sources.'
  if (settings.ordering && !can.serializable)
    yield "Remove ordering: 'ticket': this source has no serializable level, and refuses transactions with it."
}
