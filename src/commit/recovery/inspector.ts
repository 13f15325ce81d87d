/** Unfinished transactions, as an operator sees them. */
import type { Catalog } from '../../catalog/index.ts'
import { type Clock, codeOf, EntenteError, pause, quote, systemClock } from '../../runtime/index.ts'
import { BranchesHidden, type Sources } from '../../source/index.ts'
import { inFlightGraceMs } from '../bounds.ts'
import { causeOf, readParked, versionOf } from '../compensation/parked.ts'
import type { RecoveryRowsDeps } from '../compensation/undo.ts'
import type {
  TransactionInspector,
  UnfinishedDetails,
  UnfinishedListing,
  UnfinishedState,
  UnfinishedSummary,
} from '../contract.ts'
import { attemptsAmong, type LogView } from '../log/log.ts'
import { readLog } from '../log/open.ts'
import { markerKey } from '../names.ts'
import { type Site, Sites } from '../sites/sites.ts'
import { TransactionRecord } from '../transaction-record.ts'
import { addPrepared, type PreparedBranch, preparedAt } from './prepared-branches.ts'
import { choicesOf } from './unfinished.ts'

export interface UnfinishedFinding {
  readonly record: TransactionRecord
  /** Why the last try to finish it failed, if this process made one. Otherwise the log may say. */
  readonly lastError?: string | undefined
  readonly stuck?: boolean | undefined
  readonly orphaned?: boolean | undefined
}

/** The sources that have not listed their prepared branches. */
type Gaps = Omit<UnfinishedListing, 'transactions'>

export interface UnfinishedSurvey extends Gaps {
  readonly findings: readonly UnfinishedFinding[]
}

/** For a process that does not own the log. It works beside a running server, and changes nothing. */
export function openInspector(options: { catalog: Catalog; sources: Sources }): TransactionInspector {
  const sites = new Sites(options.catalog, options.sources, systemClock)

  async function look(): Promise<UnfinishedSurvey> {
    const log = await readLog(options.catalog)
    try {
      const { preparedBranches, ...gaps } = await allPrepared(sites, log)
      const records = new Map(
        attemptsAmong(await log.unfinished()).map((logged) => [logged.attempt, TransactionRecord.from(logged)]),
      )
      const ours = preparedBranches.filter((prepared) => prepared.ours)
      gather(ours, records)
      const owned = (await log.owner()) !== undefined
      const findings = [...records.values()].map((record) => ({ record: owned ? record : record.presumeAbort() }))
      return { findings: [...findings, ...orphansAmong(preparedBranches)], ...gaps }
    } finally {
      await log.close()
    }
  }

  const { sources } = options
  const beginBranch: RecoveryRowsDeps['beginBranch'] = (source, branch) => sources.get(source).begin(branch)
  return inspectorOf({ sites, sources, beginBranch }, () => seenTwice(systemClock, look))
}

/** The prepared branches whose decision the log cannot know. */
export function surveyOrphans(sites: Sites, log: LogView, clock: Clock): Promise<UnfinishedSurvey> {
  return seenTwice(clock, async () => {
    const { preparedBranches, ...gaps } = await allPrepared(sites, log)
    return { findings: orphansAmong(preparedBranches), ...gaps }
  })
}

export function inspectorOf(
  deps: RecoveryRowsDeps & { readonly sites: Sites },
  survey: () => Promise<UnfinishedSurvey>,
): TransactionInspector {
  return {
    async list(): Promise<UnfinishedListing> {
      const { findings, ...gaps } = await survey()
      return { transactions: findings.map(summaryOf), ...gaps }
    },
    async show(id): Promise<UnfinishedDetails> {
      const finding = findIn(await survey(), id)
      const { record } = finding
      const current = await readParked(deps, record).catch(unlessInternal)
      return {
        ...summaryOf(finding),
        decider: await deciderOf(deps.sites, record),
        branches: [...record.branches].map(([name, source]) => ({ source, name })),
        conflicts: (current ?? record.conflicts).map(({ source, table, before, written, found }) => ({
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

export function findIn({ findings, unreachable }: UnfinishedSurvey, id: string): UnfinishedFinding {
  const finding = findings.find(({ record }) => record.id === id)
  if (finding) return finding
  const caveat = unreachable.length > 0 ? `, but source ${unreachable.join(' and ')} could not be asked` : ''
  throw new EntenteError('BAD_INPUT', `there is no unfinished transaction ${quote(id)}${caveat}`)
}

/** Surveys twice and keeps what both show, which leaves out transactions that another process is just committing. */
async function seenTwice(clock: Clock, look: () => Promise<UnfinishedSurvey>): Promise<UnfinishedSurvey> {
  const first = await look()
  if (first.findings.length === 0) return first
  await pause(clock, inFlightGraceMs)
  const seen = new Set(first.findings.map(({ record }) => record.id))
  const { findings, ...gaps } = await look()
  return { findings: findings.filter(({ record }) => seen.has(record.id)), ...gaps }
}

async function allPrepared(sites: Sites, log: LogView): Promise<Gaps & { preparedBranches: PreparedBranch[] }> {
  const answers = await Promise.allSettled(sites.writable.map((site) => preparedAt(site, sites, log)))
  const failures = answers.map((answer): unknown => answer.status === 'rejected' && answer.reason)
  const hidden = failures.flatMap((error) => (error instanceof BranchesHidden ? [error.message] : []))
  const isUnreachable = (_: Site, index: number): boolean =>
    Boolean(failures[index]) && !(failures[index] instanceof BranchesHidden)
  return {
    preparedBranches: answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : [])),
    unreachable: sites.writable.filter(isUnreachable).map(({ name }) => name),
    ...(hidden.length > 0 && { hidden }),
  }
}

function gather(
  preparedBranches: readonly PreparedBranch[],
  records = new Map<string, TransactionRecord>(),
): TransactionRecord[] {
  for (const prepared of preparedBranches) {
    const record = records.get(prepared.attempt) ?? new TransactionRecord(prepared.attempt)
    addPrepared(record, prepared)
    records.set(record.id, record)
  }
  return [...records.values()]
}

const orphansAmong = (preparedBranches: readonly PreparedBranch[]): UnfinishedFinding[] =>
  gather(preparedBranches.filter(({ ours }) => !ours)).map((record) => ({ record, orphaned: true }))

function summaryOf(finding: UnfinishedFinding): UnfinishedSummary {
  const { record } = finding
  const { lastError = record.progress?.trouble, stuck = record.progress?.stuck ?? false } = finding
  const state = stateOf(finding)
  const reason = reasonOf(record, state)
  return {
    id: record.id,
    state,
    since: record.since,
    sources: [...new Set([...record.tables.map(({ source }) => source), ...(record.decider ? [record.decider] : [])])],
    reason: lastError && state !== 'parked' ? `${reason}: ${lastError}.` : `${reason}.`,
    choices: state === 'parked' ? ['keep', 'restore'] : choicesOf(record, stuck),
  }
}

/** The log does not say which sources have finished, so from outside a parked transaction is told by its conflicts. */
function stateOf({ record, orphaned, lastError }: UnfinishedFinding): UnfinishedState {
  if (orphaned) return 'orphaned'
  if (lastError === undefined && !record.progress?.trouble && record.conflicts.length > 0) return 'parked'
  if (record.state !== 'finished') return record.state
  return record.outcome === 'commit' ? 'committing' : 'rolling-back'
}

function reasonOf({ awaited, decider, conflicts, lostCommit }: TransactionRecord, state: UnfinishedState): string {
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

async function deciderOf(
  sites: Sites,
  { id, decider: source }: TransactionRecord,
): Promise<UnfinishedDetails['decider']> {
  if (source === null) return null
  try {
    const site = sites.get(source)
    const key = markerKey(id, site.tag)
    return { source, marker: (await site.markers(key)).find((marker) => marker.key === key)?.outcome ?? 'none' }
  } catch {
    return { source, marker: 'unreachable' }
  }
}
