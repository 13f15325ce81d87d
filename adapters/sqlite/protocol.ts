/** The messages between a SQLite connection and its worker thread. */

import type { RawRow } from '../sql/compiler/contract.ts'
import type { SqlRequest, SqlResult } from '../sql/driver/connection.ts'

export interface ThreadOptions {
  readonly path: string
  readonly readOnly: boolean
  /** A shared flag, which is not 0 while the call in progress is being cancelled. */
  readonly interrupted: Int32Array
}

export type ThreadRequest =
  | { readonly kind: 'run'; readonly requests: readonly SqlRequest[]; readonly streamed: boolean }
  | { readonly kind: 'more' | 'stop' | 'close' }

export interface SqliteFault {
  readonly code: string
  readonly message: string
}

export interface ThreadReply {
  /** The results of the requests that succeeded. */
  readonly results: SqlResult[]
  readonly fault?: SqliteFault
  /** Rows of a streamed request. Unless they are the last, the thread then waits for `more` or `stop`. */
  readonly batch?: RawRow[]
  readonly unfinished?: boolean
}
