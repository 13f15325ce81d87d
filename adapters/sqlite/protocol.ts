/** What a connection and its thread say to each other. */
import type { Request, Result } from '../sql/connection.ts'
import type { RawRow } from '../sql/language.ts'

export interface Opening {
  readonly path: string
  readonly readOnly: boolean
  /** One cell, which is not 0 while the call in progress is unwanted. */
  readonly interrupted: Int32Array
}

export type Order =
  | { readonly kind: 'run'; readonly requests: readonly Request[]; readonly streamed: boolean }
  | { readonly kind: 'more' | 'stop' | 'close' }

export interface Fault {
  readonly code: string
  readonly message: string
}

export interface Report {
  /** Of the requests that succeeded. */
  readonly results: Result[]
  readonly fault?: Fault
  /** Of a streamed request. The thread waits for `more` or `stop` if it is not the last. */
  readonly batch?: RawRow[]
  readonly unfinished?: boolean
}
