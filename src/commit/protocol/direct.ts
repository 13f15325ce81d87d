import { ignore } from '../../runtime/async.ts'
import { hasCode, must } from '../../runtime/errors.ts'
import type { TableKey } from '../../source/sources.ts'
import type { Change, Journal, Write, Written } from '../../source/write.ts'
import { noteMs } from '../bounds.ts'
import { rowPlaceOf } from '../compensation/images.ts'
import type { CoordinatorContext } from '../context.ts'
import type { TransactionRecord } from '../transaction-record.ts'
import { asRefusal, type Participant, refuseForLog } from './participant.ts'

/** Writes to a table without transactions. What it is about to do is durable in the log before the source hears of it. */
export async function writeDirectly(
  { log, background }: CoordinatorContext,
  record: TransactionRecord,
  { site, branch }: Participant,
  write: Write,
  tables: readonly TableKey[],
): Promise<Written> {
  const source = site.name
  let intended: readonly Change[] = []
  let recorded: Change[] = []

  function noteEffect(unsure: readonly Change[]): void {
    if (intended.length + recorded.length > 0) record.note({ kind: 'effect', source, changes: recorded, unsure })
    intended = []
    recorded = []
  }

  const journal: Journal = {
    async intend(changes) {
      noteEffect([])
      await site.identity?.saved()?.catch(refuseForLog)
      const intent = { kind: 'intent', source, tables, changes, key: record.key } as const
      await record.save(log, intent).catch((error: unknown) => {
        // If it reached the disk, it must be cancelled there before another transaction makes the same change.
        if (hasCode(error, 'OUTCOME_UNKNOWN')) record.note({ ...intent, changes: [] })
        throw asRefusal(error, 'LOG_UNAVAILABLE')
      })
      intended = changes
    },
    record(changes) {
      for (const change of changes) recorded.push(change)
    },
  }

  try {
    const written = await branch.write(write, journal)
    noteEffect([])
    return written
  } catch (error) {
    const heardOut = hasCode(error, 'CONSTRAINT_VIOLATION', 'BAD_INPUT', 'READ_ONLY')
    const known = new Set(recorded.map(subjectOf))
    noteEffect(heardOut ? [] : intended.filter((change) => !known.has(subjectOf(change))))
    throw asRefusal(error, 'SOURCE_UNAVAILABLE')
  } finally {
    background.after(noteMs, () => record.save(log).catch(ignore))
  }
}

const subjectOf = (change: Change): string => rowPlaceOf(change, must(change.before ?? change.after))
