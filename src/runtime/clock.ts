/** Time, so that a simulation can supply its own. */
export interface Clock {
  /** Milliseconds since some fixed moment. */
  now(): number
  /** Answers a function that cancels the action. */
  after(ms: number, action: () => void): () => void
}

export const systemClock: Clock = {
  now: () => performance.now(),
  after(ms, action) {
    const timer = setTimeout(action, ms)
    return () => clearTimeout(timer)
  },
}
