/** Plans for Trino: fragments are pruned and entities localised as for any query, and all else is left to its optimiser. */
import { type Catalog, type Part, type Placement, partsBehind, type ReplicasPlacement } from '../catalog/index.ts'
import { subexpressionsOf } from '../expression/index.ts'
import {
  type Block,
  bottomUp,
  filter,
  inKeys,
  innerOf,
  localise,
  outerOf,
  type Plan,
  PlanCache,
  type Planning,
  pruneColumns,
  pruneFragments,
  type Remaining,
  yields,
} from '../planner/index.ts'
import { EntenteError, must } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import type { Params } from '../values/index.ts'
import { familyOf, unreachable } from './tables.ts'

export interface TrinoPlanOptions {
  readonly catalog: Catalog
  readonly sources: Sources
  /** Whether a replica is reachable and has every write. */
  readonly isSound: (replica: Placement) => boolean
}

/** `skipped` are the fragments that were left out, with the reasons. */
export async function planned<T>(
  setting: TrinoPlanOptions,
  params: Params,
  make: (planning: Planning) => T,
): Promise<{ readonly plan: T; readonly skipped: string[] }> {
  const { catalog, sources } = setting
  const forTrino = (planning: Planning): T =>
    make({
      ...planning,
      replicaOf: (replicas) => replicaOf(setting, replicas),
      table(part) {
        const source = must(catalog.sources.get(part.source))
        if (!familyOf(source)) throw unreachable(source)
        return planning.table(part)
      },
    })
  // The cache serves this run alone, since the choice of replicas above is not recorded in it.
  const plans = new PlanCache({ sources, disabledPasses: new Set() }, undefined, forTrino)
  const { program, context } = await plans.get(params, { takesSchedulerLocks: false, withKeys: false })
  const [failure] = context.failures.values()
  if (failure) throw failure
  return { plan: program, skipped: [...context.skips] }
}

function replicaOf({ catalog, isSound }: TrinoPlanOptions, replicas: ReplicasPlacement): Placement {
  const sound = replicas.members.filter(
    (replica) => isSound(replica) && (!replicas.localWrites || replica === replicas.members[0]),
  )
  const isReachable = ({ source }: Part): boolean => familyOf(must(catalog.sources.get(source))) !== undefined
  const hasFunction = ({ mappings }: Part): boolean =>
    [...mappings.values()].some(({ expression }) => subexpressionsOf(expression).some(({ kind }) => kind === 'opaque'))
  const reachable = sound.filter((replica) => partsBehind(replica).every(isReachable))
  const chosen = reachable.find((replica) => !partsBehind(replica).some(hasFunction)) ?? reachable[0] ?? sound[0]
  if (chosen) return chosen
  throw new EntenteError('SOURCE_UNAVAILABLE', `no copy of ${replicas.name} is up to date and may be read now`)
}

/** The block and those beneath it, on local tables. Each reads only the rows that belong to its parent's. */
export function localised(block: Block, planning: Planning, remaining: Remaining = new Map(), parent?: Plan): Block {
  const { on, output } = block
  const pruned = pruneFragments(pruneColumns(block.plan, output), planning, remaining)
  const own = innerOf(on)
  const keys = parent && on.length > 0 ? inKeys({ of: parent, attrs: outerOf(on) }, own) : undefined
  const narrowed = keys
    ? bottomUp(pruned, (node) => (node.kind === 'entity' && yields(node, own) ? filter(node, keys) : node))
    : pruned
  const plan = pruneColumns(localise(narrowed, planning), output)
  return { ...block, plan, children: block.children.map((child) => localised(child, planning, remaining, plan)) }
}
