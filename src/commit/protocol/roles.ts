/** Chooses a transaction's protocol, and each source's part in it, from what was written where. */

import { EntenteError, must } from '../../runtime/errors.ts'
import type { UndoObstacle } from '../../source/source.ts'
import type { TableInfo } from '../../source/table.ts'
import type { CommitProtocol } from '../contract.ts'
import type { Participant } from './participant.ts'

export interface ParticipantRoles {
  /** Absent if nothing was written. */
  readonly protocol: CommitProtocol | undefined
  /** They have nothing to commit but, perhaps, a ticket. */
  readonly readOnlyParticipants: readonly Participant[]
  readonly prepared: readonly Participant[]
  /** They commit ahead of the decision, in this order. */
  readonly compensated: readonly Participant[]
  /** Its commit is the decision. Without one, the log decides. */
  readonly decider: Participant | undefined
  /** Whether anyone will need to ask later what the decider did. */
  readonly marked: boolean
}

/** `NOT_UNDOABLE` if no protocol can make the writes atomic. */
export function assignRoles(participants: readonly Participant[], keyed: boolean): ParticipantRoles {
  const readOnlyParticipants = participants.filter(({ wrote }) => !wrote)
  const writers = participants.filter(({ wrote }) => wrote)
  const direct = participants.filter(({ wroteDirectly }) => wroteDirectly)
  assertMarkers(writers, direct, keyed)

  const [first] = writers
  if (first && writers.length === 1 && direct.length === 0 && (!keyed || canMark(first) || !first.prepares)) {
    return { protocol: 'one-phase', readOnlyParticipants, prepared: [], compensated: [], decider: first, marked: keyed }
  }
  const prepared = writers.filter(({ prepares }) => prepares)
  const others = writers.filter(({ prepares }) => !prepares)
  const decider = lastOf(others)
  const compensated = others.filter((other) => other !== decider)
  let protocol: CommitProtocol | undefined
  if (compensated.length + direct.length > 0) protocol = 'compensation'
  else if (decider) protocol = 'last-resource'
  else if (first) protocol = 'two-phase'
  return { protocol, readOnlyParticipants, prepared, compensated, decider, marked: true }
}

const canMark = ({ site, markerRefusal }: Participant): boolean => site.settings.bookkeeping && !markerRefusal

/** A source that neither prepares nor keeps markers cannot be asked what it did, so nothing may depend on it. */
function assertMarkers(writers: readonly Participant[], direct: readonly Participant[], keyed: boolean): void {
  if (!keyed && writers.length + direct.length < 2) return
  const mute = [...writers, ...direct].find((participant) => !participant.prepares && !canMark(participant))
  if (!mute) return
  const rule = 'so it can be written only alone, and without an idempotency key'
  throw (
    mute.markerRefusal ??
    new EntenteError('NOT_UNDOABLE', `source ${mute.site.name} does not prepare and has bookkeeping: false, ${rule}`)
  )
}

function lastOf(others: readonly Participant[]): Participant | undefined {
  const final = others.filter(({ undoObstacle }) => undoObstacle !== undefined)
  if (final.length < 2) return final[0] ?? others.at(-1)
  const tables = final.map(({ site, undoObstacle }) => describeObstacle(site.name, must(undoObstacle))).join(' and to ')
  const rule = 'only one source that does not prepare can commit last'
  throw new EntenteError('NOT_UNDOABLE', `the writes to ${tables} could not be undone, and ${rule}`)
}

/** For a table that is written without images. */
export function obstacleOf({ name, capturable, uncapturableBecause }: TableInfo): UndoObstacle {
  const cause = capturable ? 'its rows were not recorded' : 'a trigger or the lack of a key hides what a write does'
  return { table: name, because: uncapturableBecause ?? cause }
}

/** As in `account at source north (it has a trigger)`. */
export const describeObstacle = (source: string, { table, because }: UndoObstacle): string =>
  `${table.table} at source ${source} (${because})`
