import { EntenteError } from '../../runtime/errors.ts'
import type { TransactionHandle } from '../contract.ts'
import { LockSet } from './footprint.ts'
import { type Access, accessSize } from './lock-set.ts'

/** What the schedulers know of one attempt at a global transaction. */
export class LockOwner {
  /** What it has been granted. */
  readonly lockSet = new LockSet()
  /** What it has asked for, granted or not. */
  readonly asked: Access[] = []
  /** Whether it began by claiming locks. */
  claimed = false
  /** Whether its place in the serial order is fixed. */
  validated = false
  ended = false
  /** Settles when its first branch has a connection, or has failed to get one. */
  firstBranch: Promise<unknown> | undefined

  constructor(
    readonly handle: TransactionHandle,
    readonly beganMs: number,
  ) {}

  get abortable(): boolean {
    return !this.validated && !this.handle.finishing && !this.handle.signal.aborted
  }

  get emptyHanded(): boolean {
    return this.lockSet.holdings.size === 0
  }

  /** A measure of what an abort would waste. */
  get work(): number {
    return accessSize(this.asked)
  }

  olderThan(other: LockOwner): boolean {
    return this.handle.age < other.handle.age
  }

  /** `why` completes "the transaction …". */
  abort(why: string): void {
    this.handle.abort(new EntenteError('CONFLICT', `the transaction ${why}`))
  }
}
