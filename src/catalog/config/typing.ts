/** The types that programs see. `S` is a config's `entities`; where it is not known, any name and value pass. */
import type { ExactNumber } from '../../values/index.ts'

/** Who sent a request. The admin has no role. */
export interface Caller {
  readonly role: string | undefined
  readonly claims: Readonly<Record<string, unknown>>
}

type Plain = Record<string, unknown>

/** The entities of a config that the compiler has not seen, such as a file's. */
export type AnySchema = Record<string, { readonly fields: Plain }>

/** The schema of a config, as in `Tx<SchemaOf<typeof config>>`. It is not known if the types are mere strings. */
export type SchemaOf<Config> = 0 extends 1 & Config
  ? AnySchema
  : Config extends { readonly entities: infer S extends object }
    ? string extends { [N in keyof S]: Declared<Fields<S, N>[keyof Fields<S, N>]> }[keyof S]
      ? AnySchema
      : S
    : AnySchema

export type EntityName<S> = keyof S & string

interface Outputs {
  int: number
  float: number
  string: string
  boolean: boolean
  bigint: string
  numeric: string
  date: string
  timestamp: string
  timestamptz: string
  uuid: string
  json: unknown
  bytes: string
}

type Exact = number | bigint | ExactNumber

/** The other forms that are accepted as input, besides the output form. */
interface OtherInputs {
  bigint: Exact
  numeric: Exact
  date: Date
  timestamp: Date
  timestamptz: Date
  bytes: Uint8Array
}

/** Members are looked up by key: TypeScript 5 fails to match `{ type: … }` against an inferred object with more members. */
type Lookup<Table, Key, Otherwise> = Key extends keyof Table ? Table[Key] : Otherwise
type Declared<F> = F extends string ? F : Lookup<F, 'type', unknown>
type TypeOf<F> = Declared<F> extends `${infer T}?` ? T : Declared<F>
type NullOf<F> = Declared<F> extends `${string}?` ? null : true extends Lookup<F, 'nullable', false> ? null : never
type Present<F> = Lookup<F, 'values', unknown> extends readonly (infer V)[] ? V : Lookup<Outputs, TypeOf<F>, unknown>
type Given<F> = Present<F> | Lookup<OtherInputs, TypeOf<F>, never>

/** A field's value as it is read. */
export type FieldValue<F> = Present<F> | NullOf<F>
/** A field's value as it is written. */
type Input<F> = Given<F> | NullOf<F>
export type FieldValues<Fields> = { -readonly [K in keyof Fields]: FieldValue<Fields[K]> }

type Member<S, N, Key extends string> = N extends keyof S
  ? Key extends keyof S[N]
    ? NonNullable<S[N][Key]>
    : unknown
  : never
type Fields<S, N> = Member<S, N, 'fields'>
type Relations<S, N> = Member<S, N, 'relations'>
type TargetOf<R> = Lookup<R, 'one' | 'many', never>
type Many<R> = { [K in keyof R]: 'many' extends keyof R[K] ? K : never }[keyof R] & string
type IfKnown<S, N, Known, Otherwise = Readonly<Plain>> = string extends keyof Fields<S, N> ? Otherwise : Known

export type FieldName<S, N> = keyof Fields<S, N> & string
/** @example type Customer = EntityRow<SchemaOf<typeof config>, 'customer'> */
export type EntityRow<S, N> = FieldValues<Fields<S, N>>

export type Comparisons<T> = { readonly [Op in '_eq' | '_neq' | '_gt' | '_gte' | '_lt' | '_lte']?: T } & {
  readonly _in?: readonly T[]
  readonly _nin?: readonly T[]
  readonly _is_null?: boolean
}

type Patterns = { readonly [Op in '_like' | '_nlike' | '_ilike' | '_nilike' | '_regex' | '_nregex']?: string }

interface Logic<S, N> {
  readonly _and?: readonly Where<S, N>[]
  readonly _or?: readonly Where<S, N>[]
  readonly _not?: Where<S, N>
}

interface CountFilter<S, N> {
  readonly count: {
    readonly predicate: Comparisons<number>
    readonly filter?: Where<S, N>
    readonly arguments?: readonly FieldName<S, N>[]
    readonly distinct?: boolean
  }
}

/** @example { state: { _in: ['HGO', 'MEX'] }, invoices: { total: { _gt: '100' } } } */
export type Where<S, N> = IfKnown<
  S,
  N,
  Logic<S, N> & {
    readonly [K in keyof Fields<S, N>]?: TypeOf<Fields<S, N>[K]> extends 'string'
      ? Comparisons<string> & Patterns
      : Comparisons<Given<Fields<S, N>[K]>>
  } & { readonly [K in keyof Relations<S, N>]?: Where<S, TargetOf<Relations<S, N>[K]>> } & {
    readonly [K in Many<Relations<S, N>> as `${K}_aggregate`]?: CountFilter<S, TargetOf<Relations<S, N>[K]>>
  }
>

export type OrderDirection = `${'asc' | 'desc'}${'' | '_nulls_first' | '_nulls_last'}`

type Directions<S, N> = { readonly [K in keyof Fields<S, N>]?: OrderDirection }
type AggregateOrder<S, N> = { readonly count?: OrderDirection } & {
  readonly [Fn in 'sum' | 'avg' | 'min' | 'max']?: Directions<S, N>
}

export type OrderBy<S, N> = IfKnown<
  S,
  N,
  Directions<S, N> & {
    readonly [K in Exclude<keyof Relations<S, N>, Many<Relations<S, N>>>]?: OrderBy<S, TargetOf<Relations<S, N>[K]>>
  } & { readonly [K in Many<Relations<S, N>> as `${K}_aggregate`]?: AggregateOrder<S, TargetOf<Relations<S, N>[K]>> }
>

type Inputs<S, N> = { readonly [K in keyof Fields<S, N>]: Input<Fields<S, N>[K]> }
type KeyName<S, N> = Member<S, N, 'key'> extends readonly (infer K)[] ? K : string

export type EntityKey<S, N> = IfKnown<
  S,
  N,
  string extends KeyName<S, N> ? Partial<Inputs<S, N>> : Pick<Inputs<S, N>, KeyName<S, N> & keyof Fields<S, N>>
>

type MayBeOmitted<F> = null extends NullOf<F> ? true : 'default' extends keyof F ? true : Lookup<F, 'generated', false>
type RequiredName<F> = { [K in keyof F]: MayBeOmitted<F[K]> extends true ? never : K }[keyof F]

/** A row to insert. Rows that are nested in it have their links filled in, so there every field may be left out. */
export type NewRow<S, N> = IfKnown<
  S,
  N,
  Partial<Inputs<S, N>> & (Complete<S, N> | Linked<S, N>) & Partial<Nested<S, N>>
>

type Complete<S, N> = Pick<Inputs<S, N>, RequiredName<Fields<S, N>>>
type Linked<S, N> = { [K in keyof Relations<S, N>]: Pick<Nested<S, N>, K> }[keyof Relations<S, N>]
type NestedRow<S, N> = Partial<Inputs<S, N>> & Partial<Nested<S, N>>
type Nested<S, N> = {
  readonly [K in keyof Relations<S, N>]: {
    readonly data: K extends Many<Relations<S, N>>
      ? readonly NestedRow<S, TargetOf<Relations<S, N>[K]>>[]
      : NestedRow<S, TargetOf<Relations<S, N>[K]>>
    readonly on_conflict?: OnConflictInput<S, TargetOf<Relations<S, N>[K]>>
  }
}

export type OnConflictInput<S, N> = IfKnown<
  S,
  N,
  { readonly constraint: string; readonly update_columns?: readonly FieldName<S, N>[]; readonly where?: Where<S, N> }
>

type Increments<F> = {
  readonly [K in keyof F as TypeOf<F[K]> extends 'int' | 'float' | 'bigint' | 'numeric' ? K : never]?: Given<F[K]>
}

export interface UpdateInput<S = AnySchema, N = string> {
  readonly where: Where<S, N>
  readonly _set?: IfKnown<S, N, Partial<Inputs<S, N>>>
  readonly _inc?: IfKnown<S, N, Increments<Fields<S, N>>>
}

export interface FindOptions<S = AnySchema, N = string, F = FieldName<S, N>> {
  readonly where?: Where<S, N> | undefined
  readonly order_by?: OrderBy<S, N> | readonly OrderBy<S, N>[] | undefined
  readonly limit?: number | undefined
  readonly offset?: number | undefined
  readonly fields?: readonly F[]
}

/** A row with the fields `F`. */
export type Found<S, N, F> = IfKnown<S, N, { [K in F & keyof Fields<S, N>]: FieldValue<Fields<S, N>[K]> }, Plain>

export interface LockOptions {
  readonly lock?: 'share' | 'update'
  readonly wait?: boolean
}

/** @example await federation.find('customer', { order_by: { name: 'asc' }, limit: 10, fields: ['id', 'name'] }) */
export type Find<S = AnySchema, More = unknown> = <
  N extends EntityName<S>,
  F extends FieldName<S, N> = FieldName<S, N>,
>(
  entity: N,
  options?: FindOptions<S, N, F> & More,
) => Promise<Found<S, N, F>[]>

interface TypedTx<S> {
  get<N extends EntityName<S>>(entity: N, key: EntityKey<S, N>, options?: LockOptions): Promise<EntityRow<S, N> | null>
  readonly find: Find<S, LockOptions>
  insert<N extends EntityName<S>>(
    entity: N,
    rows: readonly NewRow<S, N>[],
    options?: { readonly on_conflict?: OnConflictInput<S, N> },
  ): Promise<EntityRow<S, N>[]>
  update<N extends EntityName<S>>(entity: N, change: UpdateInput<S, N>): Promise<number>
  delete<N extends EntityName<S>>(entity: N, selection: { readonly where: Where<S, N> }): Promise<number>
}

interface PlainTx {
  get(entity: string, key: Plain, options?: LockOptions): Promise<Plain | null>
  find(entity: string, options?: FindOptions & LockOptions): Promise<Plain[]>
  insert(entity: string, rows: readonly Plain[], options?: { readonly on_conflict?: Plain }): Promise<Plain[]>
  update(entity: string, change: UpdateInput): Promise<number>
  delete(entity: string, selection: { readonly where: Plain }): Promise<number>
}

/**
 * One global transaction. Each call sees the writes before it.
 * @example
 * await federation.transaction(async (tx) => {
 *   const payer = await tx.get('customer', { id: 14 }, { lock: 'update' })
 *   if (payer) await tx.update('customer', { where: { id: { _eq: 14 } }, _inc: { balance: '-5' } })
 * })
 */
export type Tx<S = AnySchema> = string extends keyof S ? PlainTx : TypedTx<S>

/** Without `key` or `where`, a lock is on the whole entity. */
export type DeclaredLock<S = AnySchema> = {
  [N in EntityName<S>]: {
    readonly entity: N
    readonly key?: EntityKey<S, N>
    readonly where?: Where<S, N>
    readonly mode?: 'share' | 'update'
  }
}[EntityName<S>]

/** @example { timeoutMs: 5000, locks: [{ entity: 'customer', key: { id: 14 }, mode: 'update' }] } */
export interface TransactionOptions<S = AnySchema> {
  readonly retries?: number | undefined
  readonly timeoutMs?: number | undefined
  /** Granted all or none before the body runs. */
  readonly locks?: readonly DeclaredLock<S>[]
}
