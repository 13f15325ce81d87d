/**
 * The replicas that one attempt uses. It enforces the write policies, compares the rows that it reads across replicas,
 * and records in the backlog which keys the other replicas miss.
 */
import { type Entity, type Field, type Part, type Placement, partsOf } from '../catalog/index.ts'
import type { ReplicaFallback } from '../commit/index.ts'
import type { TransactionHandle } from '../concurrency/index.ts'
import { isSame } from '../dml/index.ts'
import { EntenteError, entry, ignore, must, perObject } from '../runtime/index.ts'
import {
  admits,
  cellOf,
  describeKey,
  formsOf,
  keyIn,
  type Readable,
  type ReplicaSession,
  type Tuple,
  tupleOf,
} from '../storage/index.ts'
import { type Cell, keyOf, type NamedRow, type Value } from '../values/index.ts'
import { isFirst, isLeader, type Replica, type ReplicaGroup } from './groups.ts'
import { ReplicaChoice } from './replica-choice.ts'
import type { ReplicaStates } from './replica-states.ts'

export interface BacklogWriter {
  readonly replicaStates: ReplicaStates
  /** `READ_ONLY` if the part's source is. */
  assertWritable(group: ReplicaGroup, part: Part): void
  /** Marks the replica as behind at once, and resolves when that is durable in the log. */
  recordMissed(replica: Replica, keys: readonly Tuple[], inDoubt?: boolean): Promise<void>
  /** Likewise marks a replica as stale: it is neither used nor overwritten until an operator rebuilds it. */
  markStale(replica: Replica, because: string): Promise<void>
}

const hasReplicas = perObject((placement: Placement) => formsOf(placement).some(({ kind }) => kind === 'replicas'))

export class TransactionReplicas implements ReplicaSession {
  readonly readable: Readable
  /** The replica that this attempt repairs. A write to it does not count as a write to its group. */
  readonly #repairs: Replica | undefined
  readonly #choice: ReplicaChoice
  readonly #signal: AbortSignal
  readonly #narrowed = new Map<Placement, Placement>()
  readonly #parts = new Set<Part>()
  /** By group, the keys that were written. */
  readonly #written = new Map<ReplicaGroup, Map<Value, Tuple>>()

  constructor(
    private readonly backlogs: BacklogWriter,
    handle: TransactionHandle,
    repairs?: Placement,
  ) {
    this.#repairs = repairs && backlogs.replicaStates.groups.replicaOf(repairs)
    this.#signal = handle.signal
    this.#choice = new ReplicaChoice(backlogs.replicaStates, (group) => backlogs.replicaStates.forTransaction(group))
    this.#choice.watch((reason) => handle.abort(reason))
    this.readable = this.#choice.readable
  }

  originals(): Placement[] {
    const { group } = must(this.#repairs, 'a replica under repair')
    const replicas = this.#choice.of(group)
    return (group.form.localWrites ? replicas.slice(0, 1) : replicas).map(({ form }) => this.narrow(form))
  }

  narrow(placement: Placement): Placement {
    if (placement.kind === 'part' || !hasReplicas(placement)) return placement
    return entry(this.#narrowed, placement, () => {
      const group = placement.kind === 'replicas' ? this.backlogs.replicaStates.groups.groupOf(placement) : undefined
      const kept = group ? this.#choice.of(group).map(({ form }) => form) : placement.members
      const members = kept.map((member) => this.narrow(member))
      const isWhole = placement.members.every((member, index) => member === members[index])
      return isWhole ? placement : { ...placement, members }
    })
  }

  *alternatives(entity: Entity): Iterable<Readable> {
    const { groups } = this.backlogs.replicaStates
    // Reading another replica may add the groups within it to the choice.
    for (let at = 0; at < this.#choice.groups.length; at++) {
      const group = must(this.#choice.groups[at])
      if (group.entity !== entity || group.form.localWrites) continue
      for (const replica of this.#choice.of(group).slice(1)) {
        const path = groups.enclosing(must(partsOf(replica.form)[0]))
        const preferred = new Map(path.slice(0, path.indexOf(replica) + 1).map((one) => [one.group, one.form]))
        yield (form) => {
          const wanted = preferred.get(groups.replicaOf(form).group)
          return wanted ? wanted === form : this.readable(form)
        }
      }
    }
  }

  assertCurrent(): void {
    const group = this.#choice.lapsed()
    if (group) throw changed(group)
  }

  compare(entity: Entity, rowIn: (replica: Placement) => NamedRow | undefined): void {
    // Replicas within a replica were chosen later, and are checked first.
    for (const group of this.#choice.groups.reverse()) {
      const replicas = this.#choice.of(group)
      // Under `localWrites` the first replica is right by definition.
      if (group.entity !== entity || replicas.length < 2 || group.form.localWrites) continue
      const rows = replicas.map(({ form }) => rowIn(this.narrow(form)))
      const versions = rows.map((row) => (row && admits(group.form)(row) ? row : undefined))
      const losers = outvoted(group, versions)
      if (losers?.length === 0) continue
      const row = must(versions.find((version) => version !== undefined))
      // The difference may be this attempt's own work, which a rollback would take back.
      if (this.#written.get(group)?.has(keyIn(row, entity.key))) continue
      // An optimistic attempt that has lost may have read another's commit halfway.
      this.#signal.throwIfAborted()
      this.assertCurrent()
      const key = describeKey(row, entity.key)
      if (!losers) throw disagreement(group, replicas, key)
      const because = `most copies disagree with its ${entity.name} with ${key}`
      for (const index of losers) this.backlogs.markStale(must(replicas[index]), because).catch(ignore)
      throw changed(group)
    }
  }

  noteWrite(part: Part, row?: NamedRow): void {
    this.#admit(part)
    if (!row) return
    for (const { group } of this.#replicasOf(part)) {
      const key = tupleOf(row, group.entity.key)
      if (key) this.#written.get(group)?.set(keyOf(key), key)
    }
  }

  /** The checks and the recording happen in one synchronous step. That guarantees each group a current replica. */
  prepare(): Promise<ReplicaFallback> | undefined {
    if (this.#written.size === 0) return undefined
    const { replicaStates } = this.backlogs
    const groups = [...this.#written.keys()]
    // Skipping a replica that has just caught up would put it behind again, and under load it would never recover.
    const rejoined = groups.find((group) => replicaStates.forTransaction(group).length > this.#choice.of(group).length)
    const unfit = rejoined ?? this.#choice.lapsed((group) => this.#written.has(group))
    if (unfit) throw changed(unfit)
    const logged = this.#recordMissed(this.#skipped(...groups))
    return logged.then(() => ({ deferToRepair: (source) => this.#deferToRepair(source) }))
  }

  end(inDoubt: boolean): void {
    if (inDoubt) this.#recordMissed(this.#skipped(...this.#written.keys()), true).catch(ignore)
    this.#choice.unwatch()
  }

  canFailOver(): Promise<boolean> {
    return this.#choice.canFailOver()
  }

  #admit(part: Part): void {
    if (this.#parts.has(part)) return
    for (const { group } of this.#replicasOf(part)) {
      if (this.#written.has(group)) continue
      for (const other of partsOf(group.form)) this.backlogs.assertWritable(group, other)
      this.#assertEnough(group)
      this.#written.set(group, new Map())
    }
    this.#parts.add(part)
  }

  async #deferToRepair(source: string): Promise<boolean> {
    const there = [...this.#parts].filter((part) => part.source === source).map((part) => this.#replicasOf(part).at(-1))
    const replicas = [...new Set(there)]
    const hasSubstitute = (replica: Replica | undefined): replica is Replica =>
      replica !== undefined && this.#hasSubstitute(replica, source)
    if (replicas.length === 0 || !replicas.every(hasSubstitute)) return false
    const logged = this.#recordMissed(replicas, true)
    this.backlogs.replicaStates.health.suspect(source, 'a commit went unanswered')
    await logged
    return true
  }

  #replicasOf(part: Part): readonly Replica[] {
    const replicas = this.backlogs.replicaStates.groups.enclosing(part)
    return this.#repairs ? replicas.slice(replicas.indexOf(this.#repairs) + 1) : replicas
  }

  #skipped(...groups: ReplicaGroup[]): Replica[] {
    return groups.flatMap((group) => group.replicas.filter((replica) => !this.#choice.of(group).includes(replica)))
  }

  async #recordMissed(replicas: readonly Replica[], inDoubt = false): Promise<void> {
    const keysOf = ({ group }: Replica): Tuple[] => [...(this.#written.get(group)?.values() ?? [])]
    await Promise.all(replicas.map((replica) => this.backlogs.recordMissed(replica, keysOf(replica), inDoubt)))
  }

  /** Whether a current replica that does not use this source can take its place. */
  #hasSubstitute(replica: Replica, source: string): boolean {
    if (isLeader(replica)) return false
    return replica.group.replicas.some(
      (other) => this.backlogs.replicaStates.isCurrent(other) && !other.sources.includes(source),
    )
  }

  #assertEnough(group: ReplicaGroup): void {
    const { replicaStates } = this.backlogs
    const { entity, form, replicas } = group
    const skipped = this.#skipped(group)
    const lacking = {
      // A replica that is up, and behind, is being rebuilt or repaired, and gets the write that way.
      all: skipped.filter((replica) => replicaStates.isCurrent(replica) || !replicaStates.isUp(replica)),
      primary: skipped.filter(isFirst),
      majority: skipped.length * 2 >= replicas.length ? skipped : [],
    }[form.write]
    if (lacking.length === 0) return
    const need = { all: 'every copy', primary: 'its primary copy', majority: 'most of its copies' }[form.write]
    const states = lacking.map((one) => `${one.form.name} is ${replicaStates.isUp(one) ? 'behind' : 'down'}`)
    throw new EntenteError('SOURCE_UNAVAILABLE', `a write of ${entity.name} needs ${need}, but ${states.join(' and ')}`)
  }
}

function disagreement({ entity }: ReplicaGroup, replicas: readonly Replica[], key: string): EntenteError {
  const names = replicas.map(({ form }) => form.name).join(' and ')
  const advice = `Rebuild the one that is wrong: entente copies rebuild ${entity.name} COPY`
  const message = `the copies ${names} disagree on the ${entity.name} with ${key}, and none has a majority. ${advice}`
  return new EntenteError('BAD_SOURCE_VALUE', message, { discreet: `the copies of a row of ${entity.name} disagree` })
}

const changed = ({ entity }: ReplicaGroup): EntenteError =>
  new EntenteError('CONFLICT', `a copy of ${entity.name} fell behind or came back while the transaction ran`)

/** The relative difference allowed, since a float that was converted to a replica's unit and back can be rounded. */
const floatTolerance = 1e-12

/** A row, or its absence. */
type Version = NamedRow | undefined

function isEqualIn(field: Field, a: Cell, b: Cell): boolean {
  if (isSame(a, b)) return true
  if (field.type !== 'float' || typeof a !== 'number' || typeof b !== 'number') return false
  return Number.isFinite(a - b) && Math.abs(a - b) <= Math.abs(a) * floatTolerance
}

/** Each replica may compute a generated field for itself, as it does a time stamp. */
function agree({ form }: ReplicaGroup, a: Version, b: Version): boolean {
  if (!a || !b) return a === b
  for (const field of form.fields) {
    if (!field.generated && !isEqualIn(field, cellOf(a, field), cellOf(b, field))) return false
  }
  return true
}

/**
 * The positions of the versions that are outvoted: none if all agree. `undefined` if they disagree, and no version is
 * held by more than half of all the group's replicas, those that were not read included.
 */
function outvoted(group: ReplicaGroup, versions: readonly Version[]): number[] | undefined {
  for (const candidate of versions) {
    const against = versions.flatMap((version, index) => (agree(group, candidate, version) ? [] : [index]))
    if (against.length === 0 || (versions.length - against.length) * 2 > group.replicas.length) return against
  }
  return undefined
}
