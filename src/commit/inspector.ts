/** Unfinished transactions, as an operator sees them. */
import type { Catalog } from '../catalog/model.ts'
import { type Clock, systemClock } from '../concurrency/clock.ts'
import { BranchesHidden } from '../source/recovery.ts'
import type { Sources } from '../source/sources.ts'
import { codeOf, EntenteError, quote } from '../values/errors.ts'
import { lingerMs } from './bounds.ts'
import type { Details, Inspector, Listing, State, Summary } from './contract.ts'
import { Dossier } from './dossier.ts'
import { attemptsAmong, type LogView } from './log/log.ts'
import { readLog } from './log/open.ts'
import { markerKey } from './names.ts'
import { causeOf, readParked, versionOf } from './parked.ts'
import type { RowAccessDeps } from './row-access.ts'
import { type Site, Sites } from './sites.ts'
import { addStray, type Stray, straysAt } from './strays.ts'
import { choicesOf } from './unfinished.ts'
import { pause } from './waiting.ts'

export interface Finding {
  readonly dossier: Dossier
  /** Why the last try to finish it failed, if this process made one. Otherwise the log may say. */
  readonly trouble?: string | undefined
  readonly stuck?: boolean | undefined
  readonly orphaned?: boolean | undefined
}

/** The sources that have not listed their prepared branches. */
type Gaps = Omit<Listing, 'transactions'>

export interface Survey extends Gaps {
  readonly findings: readonly Finding[]
}

/** For a process that does not own the log. It works beside a running server, and changes nothing. */
export function openInspector(options: { catalog: Catalog; sources: Sources }): Inspector {
  const sites = new Sites(options.catalog, options.sources, systemClock)

  async function look(): Promise<Survey> {
    const log = await readLog(options.catalog)
    try {
      const { strays, ...gaps } = await allStrays(sites, log)
      const dossiers = new Map(
        attemptsAmong(await log.unfinished()).map((logged) => [logged.attempt, Dossier.from(logged)]),
      )
      const ours = strays.filter((stray) => stray.ours)
      gather(ours, dossiers)
      const owned = (await log.owner()) !== undefined
      const findings = [...dossiers.values()].map((dossier) => ({ dossier: owned ? dossier : dossier.presumeAbort() }))
      return { findings: [...findings, ...orphansAmong(strays)], ...gaps }
    } finally {
      await log.close()
    }
  }

  const { sources } = options
  const beginBranch: RowAccessDeps['beginBranch'] = (source, branch) => sources.get(source).begin(branch)
  return inspectorOf({ sites, sources, beginBranch }, () => lingering(systemClock, look))
}

/** The prepared branches whose decision the log cannot know. */
export function surveyOrphans(sites: Sites, log: LogView, clock: Clock): Promise<Survey> {
  return lingering(clock, async () => {
    const { strays, ...gaps } = await allStrays(sites, log)
    return { findings: orphansAmong(strays), ...gaps }
  })
}

export function inspectorOf(deps: RowAccessDeps & { readonly sites: Sites }, survey: () => Promise<Survey>): Inspector {
  return {
    async list(): Promise<Listing> {
      const { findings, ...gaps } = await survey()
      return { transactions: findings.map(summaryOf), ...gaps }
    },
    async show(id): Promise<Details> {
      const finding = findIn(await survey(), id)
      const { dossier } = finding
      const current = await readParked(deps, dossier).catch(unlessInternal)
      return {
        ...summaryOf(finding),
        decider: await deciderOf(deps.sites, dossier),
        branches: [...dossier.branches].map(([name, source]) => ({ source, name })),
        conflicts: (current ?? dossier.conflicts).map(({ source, table, before, written, found }) => ({
          source,
          table,
          before,
          written,
          found,
        })),
        version: current?.length ? versionOf(current) : null,
      }
    },
  }
}

function unlessInternal(error: unknown): undefined {
  if (codeOf(error) === 'INTERNAL') throw error
}

export function findIn({ findings, unreachable }: Survey, id: string): Finding {
  const finding = findings.find(({ dossier }) => dossier.id === id)
  if (finding) return finding
  const caveat = unreachable.length > 0 ? `, but source ${unreachable.join(' and ')} could not be asked` : ''
  throw new EntenteError('BAD_INPUT', `there is no unfinished transaction ${quote(id)}${caveat}`)
}

/** Looks twice, to leave out the transactions that another process is just committing. */
async function lingering(clock: Clock, look: () => Promise<Survey>): Promise<Survey> {
  const first = await look()
  if (first.findings.length === 0) return first
  await pause(clock, lingerMs)
  const seen = new Set(first.findings.map(({ dossier }) => dossier.id))
  const { findings, ...gaps } = await look()
  return { findings: findings.filter(({ dossier }) => seen.has(dossier.id)), ...gaps }
}

async function allStrays(sites: Sites, log: LogView): Promise<Gaps & { strays: Stray[] }> {
  const answers = await Promise.allSettled(sites.writable.map((site) => straysAt(site, sites, log)))
  const failures = answers.map((answer): unknown => answer.status === 'rejected' && answer.reason)
  const hidden = failures.flatMap((error) => (error instanceof BranchesHidden ? [error.message] : []))
  const isUnreachable = (_: Site, index: number): boolean =>
    Boolean(failures[index]) && !(failures[index] instanceof BranchesHidden)
  return {
    strays: answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : [])),
    unreachable: sites.writable.filter(isUnreachable).map(({ name }) => name),
    ...(hidden.length > 0 && { hidden }),
  }
}

function gather(strays: readonly Stray[], dossiers = new Map<string, Dossier>()): Dossier[] {
  for (const stray of strays) {
    const dossier = dossiers.get(stray.attempt) ?? new Dossier(stray.attempt)
    addStray(dossier, stray)
    dossiers.set(dossier.id, dossier)
  }
  return [...dossiers.values()]
}

const orphansAmong = (strays: readonly Stray[]): Finding[] =>
  gather(strays.filter(({ ours }) => !ours)).map((dossier) => ({ dossier, orphaned: true }))

function summaryOf(finding: Finding): Summary {
  const { dossier } = finding
  const { trouble = dossier.progress?.trouble, stuck = dossier.progress?.stuck ?? false } = finding
  const state = stateOf(finding)
  const reason = reasonOf(dossier, state)
  return {
    id: dossier.id,
    state,
    since: dossier.since,
    sources: [
      ...new Set([...dossier.tables.map(({ source }) => source), ...(dossier.decider ? [dossier.decider] : [])]),
    ],
    reason: trouble && state !== 'parked' ? `${reason}: ${trouble}.` : `${reason}.`,
    choices: state === 'parked' ? ['keep', 'restore'] : choicesOf(dossier, stuck),
  }
}

/** The log does not say which sources have finished, so from outside a parked transaction is told by its conflicts. */
function stateOf({ dossier, orphaned, trouble }: Finding): State {
  if (orphaned) return 'orphaned'
  if (trouble === undefined && !dossier.progress?.trouble && dossier.conflicts.length > 0) return 'parked'
  if (dossier.state !== 'finished') return dossier.state
  return dossier.outcome === 'commit' ? 'committing' : 'rolling-back'
}

function reasonOf({ awaited, decider, conflicts, lostCommit }: Dossier, state: State): string {
  if (lostCommit) return `Its commit at source ${lostCommit.source} went unanswered, and may still take effect`
  const waiting =
    awaited.length > 0 ? `source ${awaited.join(' and ')} may not have done so yet` : 'is still in the log'
  switch (state) {
    case 'committing':
      return `It has committed, and ${waiting}`
    case 'rolling-back':
      return `It has aborted, and ${waiting}`
    case 'in-doubt':
      return decider ? `Source ${decider} has yet to say whether it committed` : 'The log holds no decision for it yet'
    case 'parked':
      return `Its undo left ${conflicts.length} of its rows alone, because ${causeOf(conflicts)}`
    case 'orphaned':
      return 'It was prepared under a decision log that is lost, or is in use elsewhere'
  }
}

async function deciderOf(sites: Sites, { id, decider: source }: Dossier): Promise<Details['decider']> {
  if (source === null) return null
  try {
    const site = sites.get(source)
    const key = markerKey(id, site.tag)
    return { source, marker: (await site.markers(key)).find((marker) => marker.key === key)?.outcome ?? 'none' }
  } catch {
    return { source, marker: 'unreachable' }
  }
}
