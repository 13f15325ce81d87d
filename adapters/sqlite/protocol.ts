/** What a connection and its thread say to each other. */

import type { RawRow } from '../sql/compiler/contract.ts'
import type { SqlRequest, SqlResult } from '../sql/driver/connection.ts'

export interface ThreadOptions {
  readonly path: string
  readonly readOnly: boolean
  /** One cell, which is not 0 while the call in progress is unwanted. */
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
  /** Of the requests that succeeded. */
  readonly results: SqlResult[]
  readonly fault?: SqliteFault
  /** Of a streamed request. The thread waits for `more` or `stop` if it is not the last. */
  readonly batch?: RawRow[]
  readonly unfinished?: boolean
}
