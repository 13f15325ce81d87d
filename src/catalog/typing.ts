/** Who sent a request. The admin has no role. */
export interface Caller {
  readonly role: string | undefined
  readonly claims: Readonly<Record<string, unknown>>
}

type Plain = Record<string, unknown>

export interface FindOptions {
  readonly where?: Plain
  readonly order_by?: Plain | readonly Plain[]
  readonly limit?: number
  readonly offset?: number
  readonly fields?: readonly string[]
}

export interface LockOptions {
  readonly lock?: 'share' | 'update'
  readonly wait?: boolean
}

export interface Tx {
  get(entity: string, key: Plain, options?: LockOptions): Promise<Plain | null>
  find(entity: string, options?: FindOptions & LockOptions): Promise<Plain[]>
  insert(entity: string, rows: readonly Plain[], options?: { readonly on_conflict?: Plain }): Promise<Plain[]>
  update(
    entity: string,
    change: { readonly where: Plain; readonly _set?: Plain; readonly _inc?: Plain },
  ): Promise<number>
  delete(entity: string, selection: { readonly where: Plain }): Promise<number>
}

export interface TransactionOptions {
  readonly retries?: number
  readonly timeoutMs?: number
  /** Granted all or none before the body runs. Without `key` or `where`, a lock is on the whole entity. */
  readonly locks?: readonly {
    readonly entity: string
    readonly key?: Plain
    readonly where?: Plain
    readonly mode?: 'share' | 'update'
  }[]
}
