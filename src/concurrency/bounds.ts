/** The fixed bounds of isolation. Those that a federation file can change are in `limits`. */

/** A call at a source that is younger than this is taken to be working, not waiting. */
export const sampleMsMin = 10

/** The longest pause between two samples of a source's waits. Two must fit well within half a second. */
export const sampleMsMax = 120

/**
 * The longest wait for a lock where the detector could not see a cycle. It is far above a normal wait on a busy row.
 */
export const blindWaitMs = 1_000

/** How long a query holds commits back before it lets some through. It doubles each time, so the query ends too. */
export const holdMsFirst = 250

/** How many running transactions a query lets past it to break cycles. Each prolongs its wait, so later ones abort. */
export const admissionsMax = 8

/** Predicate locks on one entity before they escalate to the whole entity. Every write is tested against each. */
export const predicatesMax = 256

/** Keys and predicates of one entity that a restart claims one by one. With more, it claims the entity. */
export const reclaimsMax = 256

/** Aborted attempts whose accesses are kept for their restarts. Four times the requests that run at once by default. */
export const abortedMax = 1_024

/** Committed attempts that timestamp ordering remembers for older ones that still run. Those restart if it forgets. */
export const committedMax = 10_000
