/** Between two pings of a source that is up. */
export const pingMs = 1_000

/** Between two pings of a source that is down. */
export const repingMs = 250

/** A source that takes longer to answer a ping counts as down. */
export const pingMsMax = 2_000

/** A source's distance is the quickest of this many pings, which leaves out those that met a busy moment. */
export const pingsKept = 5

/** A later replica is read in place of an earlier one if it is twice as near, and nearer by this much. */
export const nearerMs = 5

/** Rows that are copied in one transaction. */
export const batchRows = 500

/** Rows that are copied at once. At a SQL source each changed row may need a statement, so batches run side by side. */
export const roundRows = 4 * batchRows

/** Between two batches that leave nothing to do, so that a busy entity's writes are copied many at a time. */
export const gatherMs = 10

/** The longest that catching up keeps an entity's writers waiting. */
export const entityHoldMsMax = 4_000

/** After a failure or a refusal. The pause doubles each time. */
export const pauseMsFirst = 100
export const failurePauseMsMax = 2_000
export const parkedPauseMsMax = 30_000

/** A row whose commit went unanswered is copied twice, this far apart, since that commit may land late. */
export const doubtMs = 1_000

/** Under `localWrites`, the pause between two comparisons: at least this, and ten times as long as the last one took. */
export const compareMs = 2_000
export const compareRestFactor = 10

/** How long the end of a backlog record may wait for another write of the log to carry it. */
export const backlogLingerMs = 200

/** How long closing waits for the replicas to catch up. */
export const closingMsMax = 2_000

export const parkedShownMax = 20
