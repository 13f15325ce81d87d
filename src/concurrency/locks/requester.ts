/** The scheduler's state for one attempt, and the translation of its filters and rows into lock requests. */
import type { Entity, Field } from '../../catalog/index.ts'
import { EntenteError, groupBy, invariant } from '../../runtime/index.ts'
import type { Lock } from '../../source/index.ts'
import { always, type NamedRow, type RowFilter, type Value } from '../../values/index.ts'
import { predicatesMax, reclaimsMax } from '../bounds.ts'
import type { ConcurrencyCounters, LockClaim, RowChange, TransactionHandle, TransactionLocks } from '../contract.ts'
import { type FragmentLocks, intentsOn, type LockedFragment } from './intention-locks.ts'
import { granted, type LockManager, type SchedulingProtocol } from './lock-manager.ts'
import {
  type Access,
  accessSize,
  type EntityLocks,
  hasKey,
  implies,
  type KeyAccess,
  keyPart,
  keysNamed,
  type LockMode,
  LockSet,
  predicateAccess,
  rowKey,
  S,
  stronger,
  U,
  X,
} from './lock-set.ts'

export interface SchedulerContext {
  readonly protocol: SchedulingProtocol
  readonly locks: LockManager
  readonly fragments: FragmentLocks
  readonly keyLocksMax: number
  readonly counters: ConcurrencyCounters
  ended(owner: LockOwner, committed: boolean): void
}

/** Whether the transaction has not yet begun to commit or roll back. */
export const isRunning = ({ state }: TransactionHandle): boolean => state === 'active' || state === 'validating'

/** What the schedulers know of one attempt at a global transaction. */
export class LockOwner {
  /** What it has been granted. */
  readonly lockSet = new LockSet()
  /** What it has asked for, granted or not. */
  readonly requested: Access[] = []
  /** Whether it began by claiming locks. */
  claimed = false
  /** Settles when its first branch has a connection, or has failed to get one. */
  firstBranch: Promise<unknown> | undefined
  #validated = false

  constructor(
    readonly handle: TransactionHandle,
    readonly beganMs: number,
  ) {}

  /** Whether its place in the serial order is fixed. This stays true if its commit then fails. */
  get validated(): boolean {
    return this.#validated
  }

  markValidated(): void {
    invariant(this.handle.state === 'validating', 'a transaction is validated after its body and before its commit')
    this.#validated = true
  }

  get ended(): boolean {
    return this.handle.state === 'ended'
  }

  get abortable(): boolean {
    return !this.#validated && isRunning(this.handle) && !this.handle.signal.aborted
  }

  get holdsNothing(): boolean {
    return this.lockSet.holdings.size === 0
  }

  /** A measure of what an abort would waste. */
  get work(): number {
    return accessSize(this.requested)
  }

  olderThan(other: LockOwner): boolean {
    return this.handle.age < other.handle.age
  }

  /** `why` completes "the transaction …". */
  abort(why: string): void {
    this.handle.abort(new EntenteError('CONFLICT', `the transaction ${why}`))
  }
}

/** One attempt's side of the scheduler. */
export class LockRequester implements TransactionLocks {
  /** What an earlier attempt asked for, until it is claimed. */
  #reclaims: readonly Access[] | undefined
  /** Present while the claims are not yet granted. */
  #claiming: Promise<void> | undefined
  #declared: readonly LockClaim[] = []

  constructor(
    private readonly scheduling: SchedulerContext,
    private readonly owner: LockOwner,
    reclaims: readonly Access[] | undefined,
  ) {
    this.#reclaims = reclaims
  }

  async declare(claims: readonly LockClaim[]): Promise<void> {
    if (claims.length === 0) return
    const accesses: Access[] = []
    for (const { entity, where, mode } of claims) {
      accesses.push(await this.#selection(entity, where, mode === 'update' ? X : S))
    }
    await this.#claim(accesses)
    this.#declared = claims.filter((_, index) => accesses[index]?.kind === 'predicate')
  }

  read(entity: Entity, where: RowFilter<Field>, { mode, wait }: Lock): Promise<void> {
    for (const claim of this.#declared) {
      const strongEnough = claim.mode === 'update' || mode === 'share'
      if (claim.entity === entity && strongEnough && implies(where, claim.where)) return granted
    }
    return this.#acquire(this.#selection(entity, where, mode === 'update' ? U : S), wait)
  }

  write(entity: Entity, changes: readonly RowChange[]): Promise<void> {
    if (changes.length === 0) return granted
    const { fragments } = this.scheduling
    const reached = fragments.holding(entity, statesOf(changes, []))
    const access = (): Access => {
      const intents = intentsOn(reached, changes)
      const states = statesOf(changes, reached)
      const rows = states.filter((row) => hasKey(entity, row))
      // A row with no key yet can be locked once it has one, unless others would see it before then.
      const unnamed = rows.length < states.length && intents.some(({ exposed }) => exposed)
      if (unnamed) return predicateAccess(entity, always, X, intents)
      return this.#escalated({ kind: 'rows', entity, mode: X, intents, rows })
    }
    return this.#acquire(fragments.describe(entity, reached)?.then(access) ?? access(), true)
  }

  validate(): Promise<void> {
    const { protocol, locks } = this.scheduling
    const { signal } = this.owner.handle
    if (signal.aborted) return Promise.reject(signal.reason)
    if (protocol.validate) return protocol.validate(this.owner, locks)
    this.owner.markValidated()
    return granted
  }

  end(committed: boolean): void {
    invariant(this.owner.ended, 'locks are held until the transaction has ended')
    invariant(this.owner.validated || !committed, 'only a validated transaction commits')
    this.scheduling.ended(this.owner, committed)
  }

  #selection(entity: Entity, where: RowFilter<Field>, mode: LockMode): Access | Promise<Access> {
    const { fragments, keyLocksMax } = this.scheduling
    const rows = keysNamed(entity, where, keyLocksMax)
    const reached = rows ? fragments.holding(entity, rows) : fragments.reachedBy(entity, where)
    const access = (): Access => {
      const intents = intentsOn(reached, mode === X ? 'any change' : 'read')
      if (rows) return this.#escalated({ kind: 'rows', entity, mode, intents, rows })
      return this.#escalated(predicateAccess(entity, where, mode, intents))
    }
    return fragments.describe(entity, reached)?.then(access) ?? access()
  }

  /** The access, or the whole entity if that would make too many keys or predicates. */
  #escalated(access: Access): Access {
    const { entity, mode, intents } = access
    const holding = this.owner.lockSet.holdings.get(entity)
    if (holding && mode <= holding.whole) return access
    const tooMany =
      access.kind === 'rows'
        ? tooManyKeys(holding, access, this.scheduling.keyLocksMax)
        : (holding?.predicates.length ?? 0) >= predicatesMax
    if (!tooMany) return access
    this.scheduling.counters.escalations++
    return predicateAccess(entity, always, stronger(holding?.whole ?? 0, mode), intents)
  }

  #acquire(access: Access | Promise<Access>, wait: boolean): Promise<void> {
    if (access instanceof Promise) return access.then((known) => this.#acquire(known, wait))
    const owner = this.owner
    if (owner.ended) return Promise.reject(new EntenteError('CONFLICT', 'the transaction has ended'))
    if (this.#reclaims && wait && owner.holdsNothing) this.#claiming = this.#claim([])
    if (this.#claiming) return this.#claiming.then(() => this.#acquire(access, wait))
    owner.requested.push(access)
    return this.scheduling.locks.acquire({ owner, accesses: [access], kind: 'access' }, wait)
  }

  async #claim(declared: readonly Access[]): Promise<void> {
    const owner = this.owner
    const accesses = [...declared, ...(this.#reclaims ?? [])]
    this.#reclaims = undefined
    if (owner.ended) return
    owner.claimed = true
    for (const access of accesses) owner.requested.push(access)
    await this.scheduling.locks.acquire({ owner, accesses, kind: 'claim' })
    this.#claiming = undefined
  }
}

function tooManyKeys(holding: EntityLocks | undefined, { entity, rows }: KeyAccess, keysMax: number): boolean {
  const held = holding?.keys.size ?? 0
  if (held + rows.length <= keysMax) return false
  const fresh = new Set<Value>()
  return rows.some((row) => {
    const key = rowKey(entity, row)
    return !holding?.keys.has(key) && held + fresh.add(key).size > keysMax
  })
}

/** Each row as it was and as it will be, without the fields that an update of these fragments leaves uncertain. */
function statesOf(changes: readonly RowChange[], fragments: readonly LockedFragment[]): NamedRow[] {
  const uncertain: string[] = []
  for (const { derived } of fragments) for (const { name } of derived) uncertain.push(name)
  const certain = (row: NamedRow): NamedRow =>
    uncertain.length === 0 ? row : Object.fromEntries(Object.entries(row).filter(([name]) => !uncertain.includes(name)))
  const rows: NamedRow[] = []
  for (const { before, after } of changes) {
    if (before) rows.push(before)
    if (after) rows.push(before ? certain(after) : after)
  }
  return rows
}

/**
 * The claims for the next attempt, which will probably request what this one did. By claiming all of that first, while
 * it holds nothing, it cannot lose the same conflict twice.
 */
export function claimsAfter({ requested, handle }: LockOwner): Access[] {
  // Reads are claimed for writing once there is a sign that writes follow them, or that sharing them does not work.
  const eager = handle.restarts > 0 || requested.some(({ mode }) => mode !== S)
  return [...groupBy(requested, ({ entity }) => entity)].flatMap(([entity, accesses]) => {
    const size = accessSize(accesses)
    return size > reclaimsMax ? [wholeOf(entity, accesses)] : accesses.map((access) => claimFor(access, eager))
  })
}

function claimFor(access: Access, eager: boolean): Access {
  if (access.kind === 'predicate') return eager ? { ...access, mode: stronger(access.mode, U) } : access
  // The rows may have changed by then, so only their keys are kept.
  return { ...access, mode: eager ? X : access.mode, rows: access.rows.map((row) => keyPart(access.entity, row)) }
}

function wholeOf(entity: Entity, accesses: readonly Access[]): Access {
  const mode = accesses.reduce<LockMode>((strongest, access) => stronger(strongest, access.mode), S)
  return predicateAccess(entity, always, mode, [...new Set(accesses.flatMap(({ intents }) => intents))])
}
