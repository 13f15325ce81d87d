import type { EntenteError } from '../../../src/runtime/errors.ts'
import { timerMsMax } from '../../../src/source/pool.ts'
import { sourceError } from './failures.ts'

const steps = 4

/**
 * Calls `expire` after `limitMs`, unless the function that it answers is called first. The time is counted in steps,
 * so a pause of this process uses up only one, and is not taken for the silence of a server.
 */
export function deadline(limitMs: number, expire: () => void): () => void {
  let left = steps
  const timer = setInterval(
    () => {
      if (--left > 0) return
      clearInterval(timer)
      expire()
    },
    Math.min(limitMs / steps, timerMsMax),
  )
  return () => clearInterval(timer)
}

/** For a server that neither answers nor refuses. */
export function silent(source: string): EntenteError {
  const cause = Object.assign(new Error('timed out'), { code: 'ETIMEDOUT' })
  return sourceError(source, 'SOURCE_UNAVAILABLE', 'the server does not answer', cause)
}
