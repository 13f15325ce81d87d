/** How an answer is put together from the rows of a few plans: one for each list that the query selects. */
import type { Entity, Field } from '../../catalog/index.ts'
import type { Domain, Value } from '../../values/index.ts'
import type { Attr, KeySet, Pairs, Plan } from './plan.ts'

/** The rows of one selection, for all its parents at once. */
export interface Block {
  readonly name: string
  readonly plan: Plan
  /** What the answer and the blocks beneath read of each row. */
  readonly output: readonly Attr[]
  /** The parent row's attributes, then this block's. Empty if the rows do not depend on a parent. */
  readonly on: Pairs
  /** The parents' keys, as `plan` names them. */
  readonly keys?: KeySet | undefined
  /** With more keys than this, all the rows are read instead. */
  readonly keysMax?: number | undefined
  readonly children: readonly Block[]
}

/** What an error says of the place of a bad value. */
export interface ValueOrigin {
  readonly entity: Entity
  readonly field: Field | undefined
  /** The row's key, where the plan has it. */
  readonly key: readonly Attr[]
}

export interface ValueShape {
  readonly kind: 'value'
  readonly attr: Attr
  readonly domain: Domain
  /** A null is a stored value that does not fit. */
  readonly required: boolean
  readonly subject: ValueOrigin
}

export type ShapeMembers = readonly (readonly [string, AnswerShape])[]

/** `block` is an index into the children of the block whose row is being written. */
export type AnswerShape =
  | ValueShape
  | { readonly kind: 'constant'; readonly value: string }
  /** Null where `present` is. */
  | { readonly kind: 'object'; readonly members: ShapeMembers; readonly present?: Attr | undefined }
  | { readonly kind: 'list'; readonly block: number; readonly of: AnswerShape }
  | { readonly kind: 'first'; readonly block: number; readonly of: AnswerShape; readonly absent: Value }

export interface QueryPlan {
  readonly blocks: readonly Block[]
  readonly shape: AnswerShape
}
