/**
 * The note in a commit's marker row. Where the log has no plan of the commit, the marker is the only record of the
 * decision, and its note lists who must hear of it. The marker may go only when each of them is known to have finished.
 */
import type { Marker } from '../source/recovery.ts'
import type { PlanEntry } from './log/entries.ts'
import { isUndoKey } from './names.ts'

export type Dependents = Pick<PlanEntry, 'branches' | 'tables'>

const none: Dependents = { branches: [], tables: [] }

/** For a marker whose plan is in the log. */
export const emptyNote = '{}'

export const noteOf = ({ branches, tables }: Dependents): string => JSON.stringify({ branches, tables })

/** `undefined` for the commit marker of a release that wrote no notes: any branch anywhere may still need it. */
export function dependentsOf({ key, outcome, note }: Marker): Dependents | undefined {
  if (outcome === 'aborted' || isUndoKey(key)) return none
  return note === null ? undefined : { ...none, ...(JSON.parse(note) as Partial<Dependents>) }
}
