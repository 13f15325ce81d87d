/** The fixed bounds of several gateways. Those of the lease are with the decision log's. */

/** The pause between a follower's looks at the lease. */
export const watchMs = 250

/** The same, and between a waiting request's looks, while there is no coordinator to ask. */
export const searchMs = 50

/** Each end of a connection sends something at least this often. */
export const beatMs = 250

/** A peer that misses so many beats is taken to be frozen. It loses its holds and its open transactions. */
export const silentBeats = 6

/** After so many, its connection is closed. */
export const deadBeats = 120

/** How long the handshake with another gateway may take. */
export const connectMsMax = 2_000

/** How long a request, or a gateway that starts, waits for a coordinator. Over three leases. */
export const coordinatorWaitMsMax = 10_000

/** A gateway that has had no coordinator for this long is not ready. A takeover is quicker. */
export const strandedMs = 5_000

/** The longest pause after a term that failed to open. Each try uses up an epoch, and the log remembers only so many. */
export const reopenMsMax = 60_000
