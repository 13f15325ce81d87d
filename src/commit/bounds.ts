/** How long a source may take over a call that waits for no lock, before its connection is given up. */
export const answerMsMax = 5_000

/** How long an undo waits for a locked row before it starts over. */
export const undoLockWaitMs = 3_000

/** Added to a transaction's time limit to give the idle timeout of its branches. */
export const idleMarginMs = 2_000

/** The pauses between a transaction's own tries to finish after a failure. Then recovery takes over. */
export const ownRetriesMs = [20, 100, 300]

/** None of those tries starts later than this after the first. */
export const ownRetriesMsMax = 2_000

/** How long opening waits for recovery, and a reader for the unfinished work at its source. */
export const recoveryWaitMsMax = 1_500

/** The pause between rounds of recovery while something is unfinished. */
export const retryMs = 250

/** For this long after a failure, each round also scans the sources, since a lost request may take effect late. */
export const rescanMs = 3_000

/** The pause between such scans at other times. */
export const sweepMs = 15_000

/** How long finished transactions accumulate before their log entries and marker rows are removed in one batch. */
export const trimMs = 100

/** The pause between removals of expired idempotency keys. */
export const expiryMs = 60_000

/** How long an entry that nobody awaits is delayed, so that it can share a later forced write. */
export const noteMs = 10

/** How long an undo waits for a non-transactional write, whose reply was lost, to take effect. */
export const lateWriteMs = 200

/** Another process's transaction counts as unfinished if it is still there after this long. */
export const inFlightGraceMs = 300

/** How long a source's refusal to create the marker table is cached. */
export const refusalMs = 5_000

/** A source's capabilities are asked for again in the background once they are this old. */
export const traitsFreshMs = 1_000

/** Nothing relies on capabilities that are older than this. */
export const traitsMsMax = 10_000

/** The pause between checks of the identity and position of a source that holds replicas. Others use `sweepMs`. */
export const positionMs = 1_000

/** How many of the databases that a source's name has stood for are remembered. */
export const incarnationsMax = 100

/** For this long after a source was found restored or replaced, `check` and the health report say so. */
export const restoreReportedMs = 24 * 60 * 60 * 1000

/** How long a source's refusal to prepare some tables is remembered. */
export const unpreparableMs = 10 * 60 * 1000

/** How long the result of a trial write to the log is reported. */
export const logProbeMs = 1_000

/** The pause between checks of the log's lock file. It is shorter than another coordinator takes to start. */
export const lockWatchMs = 100

/** How long a lease on a log in PostgreSQL lasts, and so how long a dead coordinator goes without a successor. */
export const leaseMs = 3_000

/** The pause between renewals of a lease. */
export const renewalMs = 400

/** A holder treats its lease as ending this much earlier, to allow for clocks that run at different rates. */
export const leaseMarginMs = 200
