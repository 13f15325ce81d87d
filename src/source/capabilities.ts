/** Which guarantees a source can give, as its server is set up and for the user that Entente connects as. */
export interface Capabilities {
  /** The product and its version, for people. */
  readonly engine: string
  /** False if the server refuses this user's writes, as a standby or a read-only replica does. Absent means true. */
  readonly writable?: boolean
  readonly transactions: boolean
  readonly prepare: boolean
  readonly snapshots: boolean
  readonly serializable: boolean
  /** Whether a locking read keeps local applications from changing the rows. If not, writes must compare. */
  readonly rowLocks: boolean
  /** Whether `waits` shows the engine's own lock waits; not so without the privilege. */
  readonly visibleWaits: boolean
  /** Whether `endOlderSessions` stops a former coordinator that is still alive. */
  readonly fencing: boolean
  /** Settings that would strengthen the guarantees, and promises that cannot be kept here, as sentences for an operator. */
  readonly advice: readonly string[]
}
