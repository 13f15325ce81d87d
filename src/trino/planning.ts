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
  /** Whether a member of `replicas` has every write, and answers. */
  readonly isSound: (copy: Placement) => boolean
}

const notYetDescribed = new EntenteError('INTERNAL', 'a table was read before it was described')

/** Plans, describes the tables that were missing, and plans again. `skipped` are the fragments left out, with reasons. */
export async function planned<T>(
  setting: TrinoPlanOptions,
  params: Params,
  make: (planning: Planning) => T,
): Promise<{ readonly plan: T; readonly skipped: string[] }> {
  const { catalog, sources } = setting
  for (;;) {
    const missing = new Set<Part>()
    const skipped = new Set<string>()
    const plan = make({
      lock: undefined,
      announces: false,
      withKeys: false,
      params,
      enabled: () => true,
      decide: (question) => question(params),
      copyOf: (replicas) => copyOf(setting, replicas),
      source: (name) => sources.get(name),
      statistics: () => undefined,
      skipped: ({ name }, reason) => skipped.add(`${name}: ${reason}`),
      table(part) {
        const source = must(catalog.sources.get(part.source))
        if (!familyOf(source)) throw unreachable(source)
        const known = sources.known(part.source, part.table)
        if (!known) missing.add(part)
        return known ?? notYetDescribed
      },
    })
    if (missing.size === 0) return { plan, skipped: [...skipped] }
    await Promise.all([...missing].map(({ source, table }) => sources.table(source, table)))
  }
}

function copyOf({ catalog, isSound }: TrinoPlanOptions, replicas: ReplicasPlacement): Placement {
  const sound = replicas.members.filter(
    (copy) => isSound(copy) && (!replicas.localWrites || copy === replicas.members[0]),
  )
  const isReachable = ({ source }: Part): boolean => familyOf(must(catalog.sources.get(source))) !== undefined
  const hasFunction = ({ mappings }: Part): boolean =>
    [...mappings.values()].some(({ expression }) => subexpressionsOf(expression).some(({ kind }) => kind === 'opaque'))
  const reachable = sound.filter((copy) => partsBehind(copy).every(isReachable))
  const chosen = reachable.find((copy) => !partsBehind(copy).some(hasFunction)) ?? reachable[0] ?? sound[0]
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
