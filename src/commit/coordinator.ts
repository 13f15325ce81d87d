/** Puts the decision log, the protocols and recovery together. */

import { atMost, EntenteError, ignore, must, systemClock, together, untilDone } from '../runtime/index.ts'
import { lockWatchMs, recoveryWaitMsMax } from './bounds.ts'
import type { CoordinatorContext, CoordinatorOptions } from './context.ts'
import type { CommitCounters, CoordinatorHealth, LocalCoordinator, Resolution } from './contract.ts'
import { logProbe } from './log/log.ts'
import { ownLog } from './log/open.ts'
import { attemptId } from './names.ts'
import { BranchSet } from './protocol/branch-set.ts'
import { Idempotency } from './protocol/idempotency.ts'
import { findIn, inspectorOf, surveyOrphans, type UnfinishedSurvey } from './recovery/inspector.ts'
import { LogTruncator } from './recovery/log-truncator.ts'
import { RecoveryManager } from './recovery/recovery-manager.ts'
import { assertOffered } from './recovery/unfinished.ts'
import { IdentityTracker, recordsIn, wasRestoredLately } from './sites/identity.ts'
import { Sites } from './sites/sites.ts'

/** Takes the log and starts recovery, for which it waits only briefly: a source may be down. */
export async function openCoordinator(options: CoordinatorOptions): Promise<LocalCoordinator> {
  const { catalog, sources, clock = systemClock } = options
  const log = options.log ?? (await ownLog(catalog))
  try {
    for (const source of sources.all) source.recovery.identify(log.identity)
    const commits = { 'one-phase': 0, 'two-phase': 0, 'last-resource': 0, compensation: 0 }
    let attempts = 0
    return await start({
      ...options,
      log,
      clock,
      background: clock.background,
      sites: new Sites(catalog, sources, clock),
      nextId: () => attemptId(log.identity, ++attempts),
      replicas: undefined,
      counters: { commits, rollbacks: 0, undos: 0, recovered: 0, replays: 0 },
    })
  } catch (error) {
    await log.close()
    throw error
  }
}

async function start(context: CoordinatorContext): Promise<LocalCoordinator> {
  const { catalog, log, clock, sites } = context
  const truncator = new LogTruncator(context)
  const recoveryManager = new RecoveryManager(context, truncator)
  const idempotency = new Idempotency(context, recoveryManager, truncator)
  const inspector = inspectorOf(context, survey)
  const probeLog = logProbe(log, clock)
  const logged = await log.unfinished()
  const records = new Map(recordsIn(logged).map((record) => [record.source, record]))
  const trackers = sites.all.map((site) => {
    site.identity = new IdentityTracker(context, site, records.get(site.name))
    return site.identity
  })
  let closing = false

  async function survey(): Promise<UnfinishedSurvey> {
    const { findings, ...gaps } = await surveyOrphans(sites, log, clock)
    return { findings: [...recoveryManager.unfinished, ...findings], ...gaps }
  }

  async function resolve(id: string, choice: Resolution, version?: string | null): Promise<void> {
    const unfinished = recoveryManager.unfinished.find(({ record }) => record.id === id)
    if (unfinished)
      return recoveryManager.resolve(unfinished, choice, version ?? undefined).then(() => truncator.trim())
    const { branches } = findIn(await surveyOrphans(sites, log, clock), id).record
    assertOffered(id, ['commit', 'rollback'], choice)
    const outcome = choice === 'commit' ? 'commit' : 'rollback'
    await together([...branches].map(([name, source]) => sites.get(source).finishHere(name, outcome)))
  }

  async function health(): Promise<CoordinatorHealth> {
    const restored = trackers.map(({ record }) => record).filter(wasRestoredLately)
    return {
      log: await probeLog(),
      restored: restored.map(({ source, restoredAt }) => ({ source, at: must(restoredAt) })),
    }
  }

  recoveryManager.load(logged)
  await atMost(clock, recoveryWaitMsMax, recoveryManager.round())
  const stopWatchingLock = refuseAllOnceUnlocked(context)

  return {
    ...inspector,
    resolve,
    counters: countersOf(context, recoveryManager),
    health,
    nextId: context.nextId,
    async observeReplicas(observer) {
      context.replicas = observer
      for (const { name, identity } of sites.all) {
        await identity?.watch(observer.sources.has(name), () => observer.restored(name))
      }
    },
    async checkIdentity(source) {
      const { settings, identity } = sites.get(source)
      if (!settings.readOnly) await identity?.check()
    },
    begin(handle, keyed, { timeoutMs = catalog.transactions.timeoutMs, writes, key } = {}) {
      if (closing) throw new EntenteError('LOG_UNAVAILABLE', 'the federation has been closed')
      const reach = writes ? sites.writable.filter(({ name }) => writes.includes(name)) : sites.writable
      return new BranchSet(context, recoveryManager, { handle, keyed, key, timeoutMs }, reach)
    },
    once: (request, run) => idempotency.once(request, run),
    recovered: (source) => recoveryManager.recovered(source),
    async recover() {
      await recoveryManager.round()
      await truncator.trim()
      return inspector.list()
    },
    announce: (note) => log.announce(note),
    close: untilDone(async () => {
      closing = true
      stopWatchingLock()
      await recoveryManager.stop()
      truncator.stop()
      await atMost(clock, recoveryWaitMsMax, Promise.all([truncator.trim(), ...trackers.map((one) => one.close())]))
      await log.close()
    }),
  }
}

/**
 * If the log's lock is lost, another coordinator may commit unseen, so block all tables. Returns a function to stop.
 */
function refuseAllOnceUnlocked({ log, sites, windows, logger, background }: CoordinatorContext): () => void {
  if (!log.holdsLock) return ignore
  let cancel = background.after(lockWatchMs, look)

  function look(): void {
    if (log.holdsLock?.()) {
      cancel = background.after(lockWatchMs, look)
      return
    }
    const message = "the decision log's lock was removed or replaced, so another coordinator may run. Restart this one"
    const window = windows.open()
    window.cover(sites.writable.map(({ name }) => ({ source: name, table: null }))).catch(ignore)
    window.blockWith(new EntenteError('LOG_UNAVAILABLE', message, { retryable: false }))
    logger.error({}, message)
  }
  return () => cancel()
}

function countersOf({ counters, log }: CoordinatorContext, recoveryManager: RecoveryManager): CommitCounters {
  const gauge = (get: () => number): PropertyDescriptor => ({ get, enumerable: true })
  return Object.defineProperties(counters, {
    logSyncs: gauge(() => log.syncs),
    unfinished: gauge(() => recoveryManager.unfinished.length),
    parked: gauge(() => recoveryManager.unfinished.filter(({ record }) => record.state === 'parked').length),
  }) as CommitCounters
}
