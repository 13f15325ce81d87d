/** Seeded choices (mulberry32). */
export function randomFrom(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1)
  const next = () => {
    state = (state + 0x6d2b79f5) | 0
    let bits = Math.imul(state ^ (state >>> 15), state | 1)
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61)
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32
  }
  const between = (low, high) => low + Math.floor(next() * (high - low + 1))
  const pick = (list) => list[between(0, list.length - 1)]
  /** From `low` to `high` different elements, in any order. */
  const some = (list, low, high = low) => {
    const left = [...list]
    const length = Math.min(between(low, high), left.length)
    return Array.from({ length }, () => left.splice(between(0, left.length - 1), 1)[0])
  }
  return {
    between,
    pick,
    some,
    chance: (share) => next() < share,
    times: (low, high, make) => Array.from({ length: between(low, high) }, (_, index) => make(index)),
    /** Calls one of the `[weight, make]` pairs. A weight of 0 or `false` rules it out. */
    weighted(...choices) {
      let left = next() * choices.reduce((total, [weight]) => total + Number(weight), 0)
      for (const [weight, make] of choices) {
        left -= Number(weight)
        if (left < 0) return make()
      }
    },
  }
}
