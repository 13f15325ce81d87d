/** Runs a seeded simulation. For a long run, set SCHEDULES=10000; to replay one seed, SEED=n SCHEDULES=1. */
export async function simulateSeeds(simulate, schedulesByDefault) {
  const first = Number(process.env.SEED ?? 1)
  const count = Number(process.env.SCHEDULES ?? schedulesByDefault)
  const broken = []
  const seen = new Set()
  for (let seed = first; seed < first + count && broken.length < 10; seed++) {
    const outcome = await simulate(seed).catch((error) => ({ violations: [error.stack], seen: [] }))
    if (outcome.violations.length > 0) broken.push(`seed ${seed}: ${[...new Set(outcome.violations)].join('; ')}`)
    for (const event of outcome.seen) seen.add(event)
  }
  return { broken, seen: [...seen] }
}

/** For a simulation with one safeguard taken out, which shows that its checks can fail. */
export async function firstViolation(simulate) {
  for (let seed = 1; seed <= 200; seed++) {
    const [violation] = (await simulate(seed)).violations
    if (violation) return violation
  }
}
