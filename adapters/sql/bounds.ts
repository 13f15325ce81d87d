/** The limits of SQL sources. */

/** To connect, or to answer a ping. A server that takes longer is taken to hang. */
export const serverAnswerMsMax = 4000
/** A call that has taken this long makes us ask whether its server still answers at all. */
export const suspicionMs = 1000
/** For a lock outside a branch, and for a session to go once it has been told to. */
export const patienceMs = 5000
/** Added to the branch's lock wait: the longest that preparing, committing or rolling back may take. */
export const endingMsMax = 15_000
/** An unwanted statement may take this long to end by itself, which saves its connection. */
export const graceMs = 25
/** An idle connection is closed after this long. */
export const idleMsMax = 60_000
/** Statements that one connection keeps prepared. */
export const preparedMax = 256
/** Beyond its pool a source may open one connection for reads, two for recovery, and one to cancel and to look. */
export const asideConnectionsMax = 4
