import type {
  Coordinator,
  CoordinatorHealth,
  Resolution,
  UnfinishedDetails,
  UnfinishedListing,
} from '../commit/index.ts'
import type { CommitWindows, Concurrency, LockActivity, ReadGate } from '../concurrency/index.ts'
import type { ReplicaStatus } from '../replication/index.ts'
import type { Transactions } from '../transaction/index.ts'
import type { IncomingCall } from './channel.ts'

/** The part of the admin API that only the coordinator can answer. Each call takes one object of JSON values. */
export interface CoordinatorAdmin {
  health(): Promise<CoordinatorHealth>
  activity(): Promise<LockActivity>
  unfinished(): Promise<UnfinishedListing>
  details(which: { id: string }): Promise<DetailsExcerpt>
  resolve(what: { id: string; choice: Resolution; version?: string | null | undefined }): Promise<void>
  recover(): Promise<UnfinishedListing>
  /** It asks no source, unless it is to `probe` them first. */
  copies(how?: { probe?: boolean }): Promise<ReplicaStatus[]>
  rebuildCopy(which: { entity: string; copy: string }): Promise<void>
  trustCopy(which: { entity: string; copy: string }): Promise<void>
  retryCopies(which: { entity?: string | undefined; copy?: string | undefined }): Promise<void>
}

export const coordinatorCalls = [
  'health',
  'activity',
  'unfinished',
  'details',
  'resolve',
  'recover',
  'copies',
  'rebuildCopy',
  'trustCopy',
  'retryCopies',
] as const

/** An unfinished transaction with only the first of its conflicts. */
export interface DetailsExcerpt extends UnfinishedDetails {
  readonly conflictCount: number
}

/** What an engine needs of the federation's coordinator, be that this process or another. */
export interface CoordinatorClient {
  readonly transactions: Transactions
  readonly concurrency: Pick<Concurrency, 'counters'> & { readonly windows: Pick<CommitWindows, 'read'> }
  readonly coordinator: Pick<Coordinator, 'recovered' | 'announce' | 'counters'>
  readonly admin: CoordinatorAdmin
  /** Present if the log is one that gateways can share. */
  readonly cluster?: Cluster | undefined
  /** Lets running transactions end, and gives up the log. */
  close(): Promise<void>
}

/** All that a process has only while it owns the log. */
export interface CoordinatorServices extends CoordinatorClient {
  readonly concurrency: Concurrency
}

export interface Cluster {
  /** `waiting`: no coordinator is within reach just now. */
  readonly role: 'coordinator' | 'follower' | 'waiting'
  /** Why, once it has been waiting for longer than a takeover needs. It is for the admin. */
  readonly stranded: string | undefined
  /** Of the latest term that this gateway has heard of. */
  readonly epoch: number
  /**
   * Gives a function that runs `work` at the coordinator, whichever gateway that is by then. Every gateway must give
   * the same work for a name. The arguments and the result are the library's values, or at the top, callbacks.
   */
  atCoordinator<Args extends unknown[], Result>(
    name: string,
    work: (call: IncomingCall, ...args: Args) => Promise<Result>,
  ): (args: Args, options?: SendOptions) => Promise<Result>
}

export interface SendOptions {
  readonly signal?: AbortSignal | undefined
  /** Called if the work was sent and its answer is lost. Unless this throws, it goes to the next coordinator. */
  readonly ifLost?: (() => void) | undefined
}

/** The link to the coordinator of one term: within this process, or over a connection. */
export interface LeaderLink {
  /** Whether it is worth asking now. */
  readonly usable: boolean
  /** Its logical time means nothing in another term. A query that it cannot validate counts as overlapped. */
  readonly gate: ReadGate
  recovered(source: string): Promise<void> | undefined
  /** Resolves to the result in a list, or to an empty list if the coordinator did not begin the work. */
  send(name: string, args: readonly unknown[], signal: AbortSignal | undefined): Promise<[unknown] | []>
}
