/** At the coordinator: holds each replica's backlog, schedules its repair, and carries out an operator's commands. */
import { setMaxListeners } from 'node:events'
import { isDeepStrictEqual } from 'node:util'
import { type Catalog, type Part, type Placement, partsOf } from '../catalog/index.ts'
import type { LocalCoordinator, ReplicaObserver, SourceTable } from '../commit/index.ts'
import type { CommitWindows, TransactionHandle } from '../concurrency/index.ts'
import { atMost, EntenteError, must, quote } from '../runtime/index.ts'
import { keyRead, type TableKey } from '../source/index.ts'
import { describeKey, type ReplicaSession, rowOf, type Tuple } from '../storage/index.ts'
import { closedError } from '../transaction/index.ts'
import { Backlog, backlogSubjectOf } from './backlog.ts'
import { type BacklogLog, BacklogStore, type StoredBacklogRecord } from './backlog-store.ts'
import { closingMsMax, parkedShownMax } from './bounds.ts'
import { CatchUpScheduler, type Repair } from './catch-up-scheduler.ts'
import type { ReplicaStatus } from './contract.ts'
import { isFirst, isLeader, type Replica, type ReplicaGroup } from './groups.ts'
import { checkReplicaIdentities, type RepairDeps, ReplicaRepair } from './replica-repair.ts'
import type { ReplicaStates } from './replica-states.ts'
import { type BacklogWriter, TransactionReplicas } from './transaction-replicas.ts'

export interface ReplicaManagerOptions extends Omit<RepairDeps, 'signal' | 'transactions'> {
  readonly catalog: Catalog
  readonly coordinator: RepairDeps['coordinator'] & Pick<LocalCoordinator, 'observeReplicas'>
  readonly log: BacklogLog
  readonly windows: Pick<CommitWindows, 'assertClear'>
  /** Copies rows to one replica. A simulation supplies its own. */
  readonly repairOf?: (deps: RepairDeps, backlog: Backlog) => Repair
}

export class ReplicaManager implements BacklogWriter {
  readonly replicaStates: ReplicaStates
  /** For each attempt. Absent where no entity has replicas. */
  readonly view: ((handle: TransactionHandle, repairs?: Placement) => ReplicaSession) | undefined
  readonly #options: ReplicaManagerOptions
  readonly #backlogStore: BacklogStore
  readonly #backlogs: readonly Backlog[]
  readonly #stop = new AbortController()
  #catchUps: readonly CatchUpScheduler[] = []

  constructor(options: ReplicaManagerOptions) {
    const { replicaStates, catalog, log, clock } = options
    this.replicaStates = replicaStates
    const view = (handle: TransactionHandle, repairs?: Placement) => new TransactionReplicas(this, handle, repairs)
    this.view = replicaStates.groups.replicas.length > 0 ? view : undefined
    this.#options = options
    this.#backlogStore = new BacklogStore(log, clock)
    this.#backlogs = replicaStates.groups.replicas.map(
      (replica) =>
        new Backlog(replica, this.#backlogStore, catalog.limits.backlogRows, () => this.#changed(replica), clock),
    )
    setMaxListeners(0, this.#stop.signal)
  }

  /** Learns from the log which replicas are behind. No request may run before this has resolved. */
  async start(transactions: RepairDeps['transactions']): Promise<void> {
    const { replicaStates } = this
    const observer: ReplicaObserver = {
      sources: new Set(replicaStates.groups.replicas.flatMap(({ sources }) => sources)),
      restored: (source) => this.#restored(source),
      resolved: (tables, choice) => this.#resolved(tables, choice),
      unconfirmed: (tables) => this.#unconfirmed(tables),
    }
    if (!this.view) return this.#options.coordinator.observeReplicas(observer)
    const { epoch } = this.#options.log.identity
    const records = await this.#backlogStore.read()
    replicaStates.adopt({ epoch, version: 0, periods: replicaStates.groups.replicas.map(() => `${epoch}.0`) })
    for (const found of records) this.#restore(found)
    await this.#options.coordinator.observeReplicas(observer)
    replicaStates.isBlocked = (part) => !this.#stop.signal.aborted && this.#isBlocked(part)
    replicaStates.health.watchers.add(this.#wake)
    // An outage may have been a restore.
    replicaStates.health.beforeReturn = (source) => this.#options.coordinator.checkIdentity(source)
    const deps = { ...this.#options, transactions, signal: this.#stop.signal }
    const { repairOf = (given, backlog) => new ReplicaRepair(given, backlog) } = this.#options
    this.#catchUps = this.#backlogs.map((backlog) => new CatchUpScheduler(deps, backlog, repairOf(deps, backlog)))
  }

  /**
   * Gives the replicas a moment to catch up, since nobody may open the federation again soon. `drain` waits for the
   * transactions that still run, and admits no more.
   */
  async close(drain: () => Promise<void>): Promise<void> {
    const lagging = this.#catchUps.filter(({ backlog }) => backlog.size > 0)
    if (lagging.length > 0)
      await atMost(this.#options.clock, closingMsMax, Promise.all(lagging.map((one) => one.drain())))
    this.#stop.abort(closedError())
    await drain()
    this.replicaStates.health.watchers.delete(this.#wake)
    this.replicaStates.health.beforeReturn = undefined
    for (const catchUp of this.#catchUps) catchUp.stop()
    await this.#backlogStore.close()
  }

  assertWritable({ entity }: ReplicaGroup, { source }: Part): void {
    if (!this.#options.catalog.sources.get(source)?.readOnly) return
    throw new EntenteError('READ_ONLY', `${entity.name} has a copy in the source ${quote(source)}, which is readOnly`)
  }

  recordMissed(replica: Replica, keys: readonly Tuple[], doubtful = false): Promise<void> {
    return this.#backlogStore.save(this.#backlog(replica).recordMissed(keys, doubtful))
  }

  markStale(replica: Replica, because: string): Promise<void> {
    const about = { entity: replica.group.entity.name, copy: replica.form.name, cause: because }
    this.#options.logger.error(about, 'a copy is stale, and is not used. See: entente copies status')
    return this.#backlogStore.save(this.#backlog(replica).replaceAll(because))
  }

  async status(probe = false): Promise<ReplicaStatus[]> {
    if (probe) {
      await this.replicaStates.probe(this.replicaStates.groups.replicas.map(({ group }) => group))
      await this.#checkIdentities(this.replicaStates.groups.replicas)
    }
    return this.#catchUps.map((catchUp) => replicaStatusOf(catchUp, this.replicaStates, this.#options.clock.now()))
  }

  /** Takes the replica out of service until it has been compared with another. Resolves once that is logged. */
  async rebuild(entity: string, name: string): Promise<void> {
    const replica = must(this.replicaStates.groups.named(entity, name)[0])
    const { form, replicas } = replica.group
    const refuse = (why: string): never => {
      throw new EntenteError('BAD_INPUT', `${name} cannot be rebuilt: ${why}`)
    }
    await this.#checkIdentities(replicas)
    const leads = form.localWrites || (form.write === 'primary' && this.replicaStates.isCurrent(replica))
    if (isFirst(replica) && leads) refuse('the other copies are made from it')
    if (!replicas.some((other) => other !== replica && this.replicaStates.isCurrent(other)))
      refuse('no other copy is up to date')
    const readOnly = this.#readOnlySourceOf(replica)
    if (readOnly !== undefined) refuse(`the source ${quote(readOnly)} is readOnly`)
    await this.#backlogStore.save(this.#backlog(replica).replaceAll(undefined))
  }

  /** Takes a stale replica to be right as it is, and rebuilds all the others from it. Resolves once that is logged. */
  async trust(entity: string, name: string): Promise<void> {
    const replica = must(this.replicaStates.groups.named(entity, name)[0])
    const { form, replicas } = replica.group
    const refuse = (why: string): never => {
      throw new EntenteError('BAD_INPUT', `the other copies cannot be made from ${name}: ${why}`)
    }
    await this.#checkIdentities(replicas)
    if (form.localWrites && !isFirst(replica)) refuse('local applications write the first copy')
    if (this.#backlog(replica).staleBecause === undefined && replicas.some(this.replicaStates.isCurrent)) {
      refuse('it is not stale, and a copy is up to date. Rebuild those that are wrong')
    }
    for (const other of this.#othersOf(replica)) this.#backlog(other).replaceAll(undefined)
    this.#backlog(replica).clear()
    await this.#backlogStore.save()
  }

  /** Offers the parked rows once more, by default to every replica. Resolves when they have been taken or refused. */
  async retry(entity?: string | null, name?: string | null): Promise<void> {
    const replicas = this.replicaStates.groups.named(entity, name)
    await Promise.all(replicas.map(({ index }) => this.#catchUps[index]?.retry()))
  }

  #backlog({ index }: Replica): Backlog {
    return must(this.#backlogs[index])
  }

  #readOnlySourceOf({ sources }: Replica): string | undefined {
    return sources.find((source) => this.#options.catalog.sources.get(source)?.readOnly)
  }

  /** The replicas that can be rebuilt from this one. */
  #othersOf(replica: Replica): Replica[] {
    return replica.group.replicas.filter((other) => other !== replica && this.#readOnlySourceOf(other) === undefined)
  }

  /** A restore that is noticed only after an operator's choice would make the replica stale again. */
  #checkIdentities(replicas: readonly Replica[]): Promise<void> {
    return checkReplicaIdentities(this.#options, replicas.filter(this.replicaStates.isUp))
  }

  /** Where replicas nest, the innermost: the replica around it is right as long as it has another. */
  #replicasWith(isAffected: (part: Part) => boolean): Replica[] {
    const { groups } = this.replicaStates
    const parts = groups.replicas.flatMap(({ form }) => partsOf(form)).filter(isAffected)
    return [...new Set(parts.map((part) => must(groups.enclosing(part).at(-1))))]
  }

  async #restored(source: string): Promise<void> {
    const replicas = this.#replicasWith((part) => part.source === source)
    await Promise.all(replicas.map((replica) => this.markStale(replica, `source ${source} was restored or replaced`)))
  }

  /** The undo has reached the other replicas, so a row that was kept differs from theirs. */
  async #resolved(tables: readonly SourceTable[], choice: 'keep' | 'restore'): Promise<void> {
    const isAmong = (part: Part): boolean =>
      tables.some(({ source, table }) => source === part.source && table.table === part.table.table)
    for (const replica of this.#replicasWith(isAmong)) {
      const others = this.#othersOf(replica)
      if (this.replicaStates.isCurrent(replica) && (isLeader(replica) || !others.some(this.replicaStates.isCurrent))) {
        for (const other of others) this.#backlog(other).recordAllMissed()
      } else if (choice === 'keep') await this.markStale(replica, 'rows that an undo left alone were kept in it')
    }
    await this.#backlogStore.save()
  }

  /** A leader, or the only current replica, stays as it is: the others' backlogs already have the transaction's keys. */
  async #unconfirmed(tables: readonly TableKey[]): Promise<void> {
    const isAmong = (part: Part): boolean => {
      const { source, table } = this.#keyOf(part)
      return tables.some((key) => key.source === source && (key.table === table || [key.table, table].includes(null)))
    }
    for (const replica of this.#replicasWith(isAmong)) {
      const hasOriginal = replica.group.replicas.some(
        (other) => other !== replica && this.replicaStates.isCurrent(other),
      )
      if (hasOriginal && !isLeader(replica)) this.#backlog(replica).recordAllMissed()
    }
    await this.#backlogStore.save()
  }

  #changed(replica: Replica): void {
    this.replicaStates.declare(this.#options.log.identity.epoch, replica, this.#backlog(replica).isEmpty)
    this.#catchUps[replica.index]?.wake()
  }

  readonly #wake = (): void => {
    for (const catchUp of this.#catchUps) catchUp.wake()
  }

  #restore(found: StoredBacklogRecord): void {
    const { entity, key, tables } = found.missed
    const same = this.#backlogs.find(({ replica }) =>
      isDeepStrictEqual(backlogSubjectOf(replica), { entity, key, tables }),
    )
    if (same) same.restore(found)
    else this.#transferBacklog(found)
  }

  /** The federation file has changed. A replica that now has one of the record's tables is rebuilt. */
  #transferBacklog({ record, missed: { tables, staleBecause } }: StoredBacklogRecord): void {
    const successors = this.#backlogs.filter(({ replica }) =>
      backlogSubjectOf(replica).tables.some((own) => tables.some((table) => isDeepStrictEqual(own, table))),
    )
    for (const successor of successors)
      if (!successor.rebuild || staleBecause !== undefined) successor.replaceAll(staleBecause)
    if (successors.length > 0) this.#backlogStore.end(record)
  }

  /** A table that has not been described stands for all of its source's. */
  #keyOf({ source, table }: Part): TableKey {
    const info = this.#options.sources.known(source, table)
    return info ? keyRead(source, info) : { source, table: null }
  }

  #isBlocked(part: Part): boolean {
    try {
      this.#options.windows.assertClear([this.#keyOf(part)])
      return false
    } catch {
      return true
    }
  }
}

function stateOf({ isEmpty, rebuild }: Backlog, parkedRows: number): ReplicaStatus['state'] {
  if (isEmpty) return 'current'
  if (rebuild) return rebuild.staleBecause === undefined ? 'rebuilding' : 'stale'
  return parkedRows > 0 ? 'parked' : 'behind'
}

function replicaStatusOf(
  { backlog, failure }: CatchUpScheduler,
  replicaStates: ReplicaStates,
  nowMs: number,
): ReplicaStatus {
  const { replica, sinceMs } = backlog
  const { entity, form } = replica.group
  const parked = [...backlog.missedRows].flatMap(({ key, refusal }) =>
    refusal ? [{ key, reason: refusal.reason }] : [],
  )
  return {
    entity: entity.name,
    copy: replica.form.name,
    sources: replica.sources,
    write: form.write,
    state: stateOf(backlog, parked.length),
    staleBecause: backlog.staleBecause ?? null,
    up: replicaStates.isUp(replica),
    backlogRows: backlog.size,
    lagMs: sinceMs === undefined ? 0 : Math.max(Math.round(nowMs - sinceMs), 0),
    parkedRows: parked.length,
    parked: parked
      .slice(0, parkedShownMax)
      .map(({ key, reason }) => ({ key: describeKey(rowOf(entity.key, key), entity.key), reason })),
    trouble: backlog.staleBecause === undefined ? failure : null,
  }
}
