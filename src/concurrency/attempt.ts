import { EntenteError } from '../values/errors.ts'
import { type Access, sizeOf } from './access.ts'
import type { Contender } from './contract.ts'
import { Footprint } from './footprint.ts'

/** What the schedulers know of one attempt at a global transaction. */
export class Attempt {
  /** What it has been granted. */
  readonly footprint = new Footprint()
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
    readonly contender: Contender,
    readonly beganMs: number,
  ) {}

  get abortable(): boolean {
    return !this.validated && !this.contender.finishing && !this.contender.signal.aborted
  }

  get emptyHanded(): boolean {
    return this.footprint.holdings.size === 0
  }

  /** A measure of what an abort would waste. */
  get work(): number {
    return sizeOf(this.asked)
  }

  olderThan(other: Attempt): boolean {
    return this.contender.age < other.contender.age
  }

  /** `why` completes "the transaction …". */
  abort(why: string): void {
    this.contender.abort(new EntenteError('CONFLICT', `the transaction ${why}`))
  }
}
