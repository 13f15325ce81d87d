/**
 * What the log says of an attempt. Entries are stored as JSON, and a reader ignores the kinds and members that it does
 * not know. Any change but such an addition needs a new format version.
 */
import type { Change, TableKey } from '../../source/index.ts'
import type { Value } from '../../values/index.ts'
import type { Receipt, RowVersions } from '../contract.ts'

export type Outcome = 'commit' | 'rollback'

export interface PlannedBranch {
  readonly source: string
  readonly name: string
}

/** Who takes part in a commit. */
export interface PlanEntry {
  readonly kind: 'plan'
  readonly tables: readonly TableKey[]
  readonly branches: readonly PlannedBranch[]
  /** The sources that commit before the decision, with all that it takes to undo them. */
  readonly compensated: readonly { readonly source: string; readonly changes: readonly Change[] }[]
  /** The source whose marker row is the decision; null if the log decides. */
  readonly decider: string | null
  readonly receipt: Receipt | null
}

/** If there are several, the last counts. With neither this nor a decider, the attempt is presumed to have aborted. */
export interface DecisionEntry {
  readonly kind: 'decision'
  readonly outcome: Outcome
}

/** A direct write, one to a table without transactions, is about to be sent. */
export interface IntentEntry {
  readonly kind: 'intent'
  readonly source: string
  readonly tables: readonly TableKey[]
  readonly changes: readonly Change[]
  /** The request's idempotency key. */
  readonly key: string | null
}

/** The result of the source's last intent. */
export interface EffectEntry {
  readonly kind: 'effect'
  readonly source: string
  readonly changes: readonly Change[]
  /** The part of the intent that may or may not have happened. */
  readonly unsure: readonly Change[]
}

/** The undo of a source's direct writes has begun, so its rows may be in any of their versions. */
export interface UndoingEntry {
  readonly kind: 'undoing'
  readonly source: string
}

export interface UndoConflict extends RowVersions {
  readonly identity: readonly string[]
  /** Present if the undo was not tried, because the table had changed so that it would not be exact. */
  readonly uncapturableBecause?: string | undefined
}

/** The rows that an undo left alone. For direct writes it also says that the undo is over; else a marker row does. */
export interface UndoneEntry {
  readonly kind: 'undone'
  readonly source: string
  readonly writes: 'direct' | 'compensated'
  readonly conflicts: readonly UndoConflict[]
}

/** An operator has dealt with all that was left to undo. */
export interface ResolvedEntry {
  readonly kind: 'resolved'
}

/** How far recovery has come, for the next coordinator and for other processes. Each replaces the one before. */
export interface ProgressEntry {
  readonly kind: 'progress'
  /** The names of the branches that are known to be finished, or that an operator has given up. */
  readonly finished: readonly string[]
  /** Why the last try failed. */
  readonly trouble: string | null
  /** Whether the failure will last until an operator acts, unlike that of a source which is down. */
  readonly stuck: boolean
}

/** Writes that a replica has missed. It belongs to no attempt, and has an id of its own that starts with `copy:`. */
export interface BacklogEntry {
  readonly kind: 'missed'
  readonly entity: string
  /** The names of the key's fields. */
  readonly key: readonly string[]
  /** The replica's tables, each as source, schema and name. They tell it from the others even if it is renamed. */
  readonly tables: readonly (readonly [string, string | null, string])[]
  /** Null if any row may differ. */
  readonly keys: readonly (readonly Value[])[] | null
  /** Why the replica has refused the rows, if it has. */
  readonly refusal: string | null
  /** Why the replica is stale, if it is. It is then rebuilt only when an operator says so. */
  readonly staleBecause?: string | undefined
}

/** One database that a source's name has stood for, without being restored or replaced. */
export interface Incarnation {
  /** The id of the first attempt that may have used it. */
  readonly since: string
  /** As `Recovery.serverId` has it; null if it is not known. */
  readonly server: string | null
  /** The random id in its position row; null while it has none. */
  readonly store: string | null
  /** The counter in that row, which only grows. */
  readonly position: number
}

/** A source's identity. It too belongs to no attempt: its id is `copy:source:` and the source's tag. */
export interface SourceRecord {
  readonly kind: 'source'
  readonly source: string
  /** Oldest first. */
  readonly incarnations: readonly Incarnation[]
  /** When it was last found restored or replaced, in ISO 8601. */
  readonly restoredAt: string | null
  /** Its replicas have yet to be marked as stale for that. */
  readonly copiesPending: boolean
}

export type LogEntry =
  | PlanEntry
  | DecisionEntry
  | IntentEntry
  | EffectEntry
  | UndoingEntry
  | UndoneEntry
  | ResolvedEntry
  | ProgressEntry
  | BacklogEntry
  | SourceRecord
