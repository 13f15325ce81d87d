/** Gives each contender a turn in every round, each round starting with the next one. Answers each one's results. */
export async function alternate<C, T>(
  contenders: readonly C[],
  rounds: number,
  turn: (contender: C, round: number) => Promise<T>,
): Promise<T[][]> {
  const results = contenders.map((): T[] => [])
  for (let round = 0; round < rounds; round++) {
    for (const step of contenders.keys()) {
      const index = (round + step) % contenders.length
      results[index].push(await turn(contenders[index], round))
    }
  }
  return results
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

export const geometricMean = (values: readonly number[]) =>
  Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length)

export async function timed<T>(work: () => Promise<T>): Promise<{ result: T; ms: number }> {
  const began = performance.now()
  const result = await work()
  return { result, ms: performance.now() - began }
}
