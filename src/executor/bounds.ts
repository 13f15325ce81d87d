/** The executor's fixed bounds. Those that a federation file can change are in `runtime/limits.ts`. */

/** A statement that is expected to yield more rows is read through a cursor. */
export const expectedRowsMax = 5_000
/** The most rows that are fetched in one piece. A statement that turns out to have more starts again, with a cursor. */
export const fetchedRowsMax = 20_000
/** A join sends the keys of this many waiting rows at a time. */
export const waitingRowsMax = 10_000
/** Or sooner, when they take this share of the request's memory. */
export const waitingShare = 1 / 16
/** A join that has switched to reading one side whole goes back to sending keys if that side takes this share. */
export const wholeShare = 1 / 2
/** Batches of one key list that are under way at once. */
export const batchesAtOnce = 3
/** Queries whose plans are kept for an equal query to find, and the characters of their fingerprints in all. */
export const sharedQueriesMax = 500
export const sharedTextMax = 1_000_000
/** Bad stored values that one answer reports singly. */
export const errorsMax = 1_000
