import type { Clock } from '../../runtime/clock.ts'
import { messageOf } from '../../runtime/errors.ts'
import { within } from '../../runtime/waiting.ts'
import { answerMsMax, logProbeMs } from '../bounds.ts'
import type { DecisionLog, LogChange } from './log.ts'

/** It needs room on the disk like any other write, and leaves nothing. */
const trialWrite: readonly LogChange[] = [
  { kind: 'add', attempt: 'probe', position: 0, entry: { kind: 'resolved' } },
  { kind: 'end', attempt: 'probe' },
]

/** Gives a function that answers why the log cannot be written, or null. Callers in quick succession share one trial. */
export function logProbe(log: DecisionLog, clock: Clock): () => Promise<string | null> {
  let last: Promise<string | null> = Promise.resolve(null)
  let freshUntilMs = Number.NEGATIVE_INFINITY

  async function probe(): Promise<void> {
    log.assertIntact?.()
    const late = (): Error => new Error(`the decision log gave no answer in ${answerMsMax} ms`)
    await within(clock, answerMsMax, log.write(trialWrite), late)
  }

  return () => {
    if (clock.now() < freshUntilMs) return last
    freshUntilMs = Number.POSITIVE_INFINITY
    last = probe()
      .then(() => null, messageOf)
      .finally(() => {
        freshUntilMs = clock.now() + logProbeMs
      })
    return last
  }
}
