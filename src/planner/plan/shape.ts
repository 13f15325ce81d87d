/** How an answer is put together from the rows of a few plans: one for each list that the query selects. */
import type { Entity, Field } from '../../catalog/index.ts'
import type { Domain, Value } from '../../values/index.ts'
import type { Attr, KeySet, Pairs, PhysicalPlan, Plan } from './plan.ts'

/** The rows of one selection, for all its parents at once. */
export interface Block<P extends Plan = Plan> {
  readonly name: string
  readonly plan: P
  /** What the answer and the blocks beneath read of each row. */
  readonly output: readonly Attr[]
  /** The parent row's attributes, then this block's. Empty if the rows do not depend on a parent. */
  readonly on: Pairs
  readonly children: readonly Block<P>[]
}

export interface PhysicalBlock extends Block<PhysicalPlan> {
  /** The parents' keys, as `plan` names them. */
  readonly keys?: KeySet | undefined
  /** With more keys than this, all the rows are read instead. */
  readonly keysMax?: number | undefined
  readonly children: readonly PhysicalBlock[]
}

/** Identifies a value in the error about it. */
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
  /** The field is not nullable, so a null is reported as a bad value. */
  readonly required: boolean
  readonly subject: ValueOrigin
}

export type ShapeMembers = readonly (readonly [string, AnswerShape])[]

/** `block` is an index into the children of the block whose row is being written. */
export type AnswerShape =
  | ValueShape
  | { readonly kind: 'constant'; readonly value: string }
  /** The object is null where the attribute `present` is null. */
  | { readonly kind: 'object'; readonly members: ShapeMembers; readonly present?: Attr | undefined }
  | { readonly kind: 'list'; readonly block: number; readonly of: AnswerShape }
  | { readonly kind: 'first'; readonly block: number; readonly of: AnswerShape; readonly absent: Value }

export interface QueryPlan<B extends Block = Block> {
  readonly blocks: readonly B[]
  readonly shape: AnswerShape
}
