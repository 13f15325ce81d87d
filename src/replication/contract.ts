import type { ReplicasPlacement } from '../catalog/index.ts'

/** What an operator can see of the copies, and ask of them. */
export interface ReplicaControl {
  /** It asks no source, unless it is to `probe` them first. */
  status(probe?: boolean): Promise<ReplicaStatus[]>
  /** Takes the copy out of service until all its rows have been compared with another's. Resolves once that is logged. */
  rebuild(entity: string, copy: string): Promise<void>
  /** Takes a stale copy to be right as it is, and rebuilds all the others from it. Resolves once that is logged. */
  trust(entity: string, copy: string): Promise<void>
  /** Offers the parked rows once more, and resolves when they have been taken or refused. By default, of every copy. */
  retry(entity?: string | null, copy?: string | null): Promise<void>
}

export interface ReplicaStatus {
  readonly entity: string
  readonly copy: string
  readonly sources: readonly string[]
  readonly write: ReplicasPlacement['write']
  /** Only a copy that is `current` is read. One that is `parked` has refused a row; a `stale` one waits for an operator. */
  readonly state: 'current' | 'behind' | 'rebuilding' | 'parked' | 'stale'
  readonly staleBecause: string | null
  /** Whether its sources answer. */
  readonly up: boolean
  /** The keys that it has missed, parked ones included. */
  readonly backlogRows: number
  /** The age of the oldest write that it has missed. */
  readonly lagMs: number
  readonly parkedRows: number
  /** The first few of them. */
  readonly parked: readonly { readonly key: string; readonly reason: string }[]
  /** Why the last try to catch up failed. */
  readonly trouble: string | null
}

/** Which copies are current, as the coordinator tells other gateways. */
export interface ReplicaSnapshot {
  readonly epoch: number
  readonly version: number
  /** For each copy, in the order of the federation file. */
  readonly terms: readonly CurrentPeriod[]
}

/** Names one unbroken stretch of time in which a copy is current. Null while it is behind. */
export type CurrentPeriod = string | null
