import type { TransactionSettings } from '../../catalog/model.ts'
import type { Logger } from '../../runtime/logger.ts'
import type { Source } from '../../source/source.ts'
import type { Sources } from '../../source/sources.ts'
import { blindWaitMs } from '../bounds.ts'

/**
 * Says how long a branch may wait for a lock at a source: to the transaction's own deadline where the detector would
 * see a cycle, and briefly elsewhere. The sources are asked in the background, since one may be down.
 */
export function listLockWaits(
  settings: TransactionSettings,
  sources: Sources,
  logger: Logger,
): (source: string) => number {
  if (settings.deadlock === 'timeout') return () => blindWaitMs
  const states = new Map<string, 'asked' | 'visible' | 'hidden'>()

  function ask(source: Source): void {
    const { name } = source
    states.set(name, 'asked')
    source.capabilities().then(
      ({ visibleWaits, rowLocks }) => {
        states.set(name, visibleWaits ? 'visible' : 'hidden')
        if (visibleWaits || !rowLocks) return
        const consequence = `a transaction that waits there for ${blindWaitMs} ms runs again, deadlocked or not`
        logger.warn({ source: name }, `source ${name} does not show its lock waits, so ${consequence}`)
      },
      () => states.delete(name),
    )
  }

  for (const source of sources.all) ask(source)
  return (source) => {
    if (!states.has(source)) ask(sources.get(source))
    return states.get(source) === 'visible' ? settings.timeoutMs : blindWaitMs
  }
}
