/** The limits of SQL sources. */

/** The time for a server to accept a connection or answer a ping. After that it is taken to hang. */
export const serverAnswerMsMax = 4000
/** After a call has run this long, its server is pinged to see whether it still answers. */
export const slowCallMs = 1000
/** The wait for a lock outside a branch, and for a killed session to end. */
export const defaultWaitMs = 5000
/** Added to the branch's lock wait: the longest that preparing, committing or rolling back may take. */
export const completionMsMax = 15_000
/** A cancelled statement gets this long to finish by itself, so that its connection can be kept. */
export const graceMs = 25
/** An idle connection is closed after this long. */
export const idleMsMax = 60_000
/** Statements that one connection keeps prepared. */
export const preparedMax = 256
/** Beyond its pool, a source may open one connection for reads, two for recovery, and one for control. */
export const extraConnectionsMax = 4
