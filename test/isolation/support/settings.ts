export const schedulers = ['locking', 'timestamp', 'optimistic']
const policies = ['detect', 'wait-die', 'wound-wait', 'timeout']

/** Timestamp ordering makes no cycle in the lock table, so the two policies that go by age change nothing for it. */
export const settings = schedulers.flatMap((scheduler) =>
  (scheduler === 'timestamp' ? ['detect', 'timeout'] : policies).map((deadlock) => ({ scheduler, deadlock })),
)

/** Setting `ISOLATION_ROUNDS` makes the random runs longer, and tries every combination where a sample is the default. */
export const thorough = process.env.ISOLATION_ROUNDS !== undefined
export const rounds = Number(process.env.ISOLATION_ROUNDS ?? 1)
