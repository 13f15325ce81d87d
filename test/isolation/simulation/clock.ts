import { setImmediate } from 'node:timers/promises'

/** A seeded source of numbers in [0, 1), with the usual ways to draw from it. */
export function randomOf(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1)
  const next = () => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0
    return (Math.imul(state ^ (state >>> 15), 0x2c1b3c6d) >>> 0) / 2 ** 32
  }
  const below = (count) => Math.floor(next() * count)
  return { next, below, pick: (items) => items[below(items.length)], chance: (odds) => next() < odds }
}

/** Time that passes only when everything waits for it. */
export function virtualClock() {
  const timers = []
  let now = 0
  const after = (ms, action) => {
    const timer = { at: now + ms, action }
    timers.splice(timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer)
    return () => {
      if (timers.includes(timer)) timers.splice(timers.indexOf(timer), 1)
    }
  }

  /** Lets time pass until the work ends. Throws if it has not after a simulated ten minutes. */
  async function run(work) {
    let ended = false
    const result = work.finally(() => {
      ended = true
    })
    result.catch(() => {})
    const deadline = now + 600_000
    for (await setImmediate(); !ended; await setImmediate()) {
      const timer = timers.shift()
      if (!timer || timer.at > deadline) throw new Error(`stuck at ${now} ms`)
      now = timer.at
      timer.action()
    }
    return result
  }

  const clock = { now: () => now, after, sleep: (ms) => new Promise((resolve) => after(ms, resolve)), run }
  return Object.assign(clock, { background: clock })
}
