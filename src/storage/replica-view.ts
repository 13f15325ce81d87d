import type { Entity, Part, Placement } from '../catalog/index.ts'
import type { NamedRow } from '../values/index.ts'

/**
 * Which copies one attempt works with, and what the others miss by that. Each choice is made once, on first use. If a
 * chosen copy goes down and another can take its place, the view aborts the attempt.
 */
export interface ReplicaView {
  /** The placement without the copies that the attempt leaves alone. */
  narrow(placement: Placement): Placement
  /** Whether it is the one member of its `replicas` that the attempt's queries read. */
  readonly readable: (copy: Placement) => boolean
  /** After a query of the entity: a `readable` for each other chosen copy, with which the query would read that one. */
  alternatives(entity: Entity): Iterable<ReplicaView['readable']>
  /** After each read: `CONFLICT` if a chosen copy has fallen behind meanwhile. */
  confirm(): void
  /**
   * After one row has been read, with locks, from every chosen copy. If they disagree, those that a majority outvotes
   * become stale, and this throws `CONFLICT`; without a majority it throws `BAD_SOURCE_VALUE`.
   */
  compare(entity: Entity, rowIn: (copy: Placement) => NamedRow | undefined): void
  /** Before each write: `SOURCE_UNAVAILABLE` if the chosen copies are too few for the policy. */
  admit(part: Part): void
  /** After a row has been written in the part. Only its key counts. */
  wrote(part: Part, row: NamedRow): void
  /** Before commit: logs which keys the other copies will miss. */
  record(): Promise<void> | undefined
  /** Whether the outcome at a source may stay unknown, since it only had copies, which now count as behind. */
  forgo(source: string): Promise<boolean>
  /** The commit may yet take effect. */
  doubt(): void
  /** The attempt has committed or rolled back. */
  end(): void
  /** After a source was found unavailable: whether another attempt would choose other copies. */
  hasDetour(): Promise<boolean>
}
