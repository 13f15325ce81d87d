/** The TypeScript types of the federation file, and `defineFederation`. */
import type { Limits } from '../../runtime/index.ts'
import type { Adapter } from '../../source/index.ts'
import type { TypeName } from '../../values/index.ts'
import type { AuthSettings, GrantAction, Relation, ReplicasPlacement, TransactionSettings } from '../model.ts'
import type { AnySchema, Caller, FieldValues, Tx } from './typing.ts'

type ByName<T> = Readonly<Record<string, T>>
type Filter = ByName<unknown>
type Scalar = string | number | boolean | null

export interface SourceConfig {
  /** `${NAME}` comes from the environment, or from `.env`. */
  readonly url: string
  readonly readOnly?: boolean
  /** The most connections. */
  readonly pool?: number
  readonly commit?: 'auto' | 'compensate'
  /** `false`: Entente creates no table here. */
  readonly bookkeeping?: boolean
  readonly ordering?: 'ticket'
  readonly adapter?: Adapter
}

/** @example fields: { id: 'int', email: 'string?', balance: { type: 'numeric', scale: 2 } } */
export type FieldConfig =
  | TypeName
  | `${TypeName}?`
  | {
      readonly type: TypeName | `${TypeName}?`
      readonly nullable?: boolean
      readonly scale?: number
      readonly values?: readonly string[]
      readonly default?: unknown
      readonly generated?: boolean
      readonly description?: string
    }

/** @example columns: { total: { column: 'cents', factor: '0.01' }, issued: { format: 'YYYYMMDD' } } */
export interface ColumnConfig {
  /** The field's own name by default. */
  readonly column?: string
  readonly columns?: readonly string[]
  readonly constant?: unknown
  readonly separator?: string
  readonly part?: number
  readonly trim?: boolean
  readonly nulls?: readonly Scalar[]
  readonly default?: unknown
  /** global = local × factor + offset */
  readonly factor?: string | number
  readonly offset?: string | number
  /** Local code to global value. */
  readonly codes?: ByName<unknown>
  readonly format?: string
  readonly zone?: string
  readonly lookup?: {
    readonly source: string
    readonly schema?: string
    readonly table: string
    readonly local: string
    readonly global: string
  }
  read?(local: unknown): unknown
  write?(global: unknown): unknown
}

/** @example { union: [{ source: 'north', table: 'sale' }, { source: 'south', table: 'sale' }] } */
export type PlacementConfig = {
  readonly name?: string
  readonly where?: Filter
  readonly follows?: { readonly relation: string; readonly fragment: string }
} & (
  | {
      readonly source: string
      readonly schema?: string
      readonly table: string
      readonly unnest?: string
      readonly columns?: readonly string[] | ByName<string | ColumnConfig>
      readonly fixed?: ByName<Scalar>
    }
  | { readonly union: readonly PlacementConfig[] }
  | { readonly join: readonly PlacementConfig[] }
  | { readonly merge: readonly PlacementConfig[] }
  | {
      readonly replicas: readonly PlacementConfig[]
      readonly write?: ReplicasPlacement['write']
      readonly localWrites?: boolean
    }
)

/** @example relations: { invoices: { many: 'invoice', on: { id: 'customer_id' } } } */
export type RelationConfig = { readonly on: ByName<string> } & (
  | { readonly one: string; readonly enforce?: boolean; readonly onDelete?: Relation['onDelete'] }
  | { readonly many: string }
)

/** @example rules: { solvent: { check: { balance: { _gte: 0 } } }, one_email: { unique: ['email'] } } */
export type RuleConfig<S = AnySchema, Fields = ByName<unknown>> = {
  readonly deferred?: boolean
  readonly message?: string
} & (
  | { readonly check: Filter }
  | { readonly unique: readonly string[] }
  | { transition(before: FieldValues<Fields>, after: FieldValues<Fields>): boolean }
  | { assert(tx: Tx<S>): boolean | Promise<boolean> }
)

export interface EntityConfig<S = AnySchema, Fields = ByName<FieldConfig>> {
  readonly description?: string
  readonly key: readonly string[]
  readonly fields: Fields
  readonly from: PlacementConfig
  readonly relations?: ByName<RelationConfig>
  readonly rules?: ByName<RuleConfig<S, Fields>>
  /** By role. */
  readonly access?: ByName<{
    readonly [A in GrantAction]?: { readonly fields?: readonly string[]; readonly where?: Filter }
  }>
}

export interface ProcedureConfig<S = AnySchema, Args = ByName<FieldConfig>> {
  readonly description?: string
  readonly args?: Args
  readonly returns: FieldConfig
  /** Who may call it, besides the admin. */
  readonly roles?: readonly string[]
  run(tx: Tx<S>, args: FieldValues<Args>, caller: Caller): unknown
}

interface Settings {
  readonly name?: string
  readonly sources: ByName<SourceConfig>
  readonly transactions?: Partial<TransactionSettings>
  readonly auth?: AuthSettings
  readonly limits?: Partial<Limits>
  readonly analytics?: { readonly trino: string; readonly catalogs?: ByName<string> }
}

export interface FederationConfig extends Settings {
  readonly entities: ByName<EntityConfig>
  readonly procedures?: ByName<ProcedureConfig>
}

type Of<Table, N, Wanted, Otherwise> = N extends keyof Table
  ? Table[N] extends Wanted
    ? Table[N]
    : Otherwise
  : Otherwise

type Inferred<Fields, Keys, Relations> = {
  readonly [N in keyof Fields]: Omit<EntityConfig, 'fields' | 'key' | 'relations'> & {
    readonly fields: Fields[N]
    readonly key: Of<Keys, N, readonly string[], readonly string[]>
    readonly relations?: Of<Relations, N, ByName<RelationConfig>, Record<never, never>>
  }
}

/**
 * Each type parameter is one member of every entity, or of every procedure. The compiler can infer these before it
 * looks at the config's functions, so their parameters are typed too.
 */
export interface DefinedFederation<Fields, Keys, Relations, Args> extends Settings {
  readonly entities: { readonly [N in keyof Fields]: EntityConfig<Inferred<Fields, Keys, Relations>, Fields[N]> } & {
    readonly [N in keyof Keys]: { readonly key: Keys[N] }
  } & { readonly [N in keyof Relations]: { readonly relations?: Relations[N] } }
  readonly procedures?: { readonly [P in keyof Args]: ProcedureConfig<Inferred<Fields, Keys, Relations>, Args[P]> }
}

/**
 * Returns the config unchanged, but typed so that rows and filters are checked. It is validated when it is loaded.
 * @example
 * export default defineFederation({
 *   sources: { shop: { url: 'postgres://localhost/shop' } },
 *   entities: { item: { key: ['id'], fields: { id: 'int', name: 'string' }, from: { source: 'shop', table: 'item' } } },
 * })
 */
export function defineFederation<
  const Fields extends ByName<ByName<FieldConfig>>,
  const Keys,
  const Relations,
  const Args,
>(
  config: DefinedFederation<Fields, Keys, Relations, Args>,
): Omit<FederationConfig, 'entities'> & { readonly entities: Inferred<Fields, Keys, Relations> } {
  return config as never
}
