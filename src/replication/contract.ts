import type { ReplicasPlacement } from '../catalog/index.ts'

export interface ReplicaStatus {
  readonly entity: string
  readonly copy: string
  readonly sources: readonly string[]
  readonly write: ReplicasPlacement['write']
  /** Only a replica that is `current` is read. One that is `parked` has refused a row; a `stale` one waits for an operator. */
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

/** Which replicas are current, as the coordinator tells other gateways. */
export interface ReplicaSnapshot {
  readonly epoch: number
  readonly version: number
  /** For each replica, in the order of the federation file. */
  readonly periods: readonly CurrentPeriod[]
}

/** Names one unbroken stretch of time in which a replica is current. Null while it is behind. */
export type CurrentPeriod = string | null
