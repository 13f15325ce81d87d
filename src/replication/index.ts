/** Which replicas are up and current; their backlogs, and catching up. */
export type { ReplicaSnapshot, ReplicaStatus } from './contract.ts'
export { ReplicaGroups } from './groups.ts'
export { ReplicaManager } from './replica-manager.ts'
export { readOnReplicas } from './replica-reads.ts'
export { openReplicaStates, type ReplicaStates } from './replica-states.ts'
