/** Prepared branches as the sources list them, and what their names say. */

import { must } from '../../runtime/index.ts'
import type { Identity } from '../../source/index.ts'
import type { LogView } from '../log/log.ts'
import { originOf, parseBranch } from '../names.ts'
import type { Site, Sites } from '../sites/sites.ts'
import type { TransactionRecord } from '../transaction-record.ts'

export interface PreparedBranch {
  readonly name: string
  readonly source: string
  readonly attempt: string
  readonly origin: Identity
  /** The source that its name gives as the decider, or that source's tag if the federation has none such. */
  readonly decider: string | null
  /** Whether it was made under this log, which therefore knows its decision. */
  readonly ours: boolean
}

/** A server may list the branches of all its databases, so each is taken only by the source that its name gives. */
export async function preparedAt(site: Site, sites: Sites, log: LogView): Promise<PreparedBranch[]> {
  return (await site.prepared()).flatMap((name) => {
    const parsed = parseBranch(name)
    if (!parsed) return []
    const { attempt, tag, deciderTag } = parsed
    const origin = must(originOf(attempt))
    const ours = log.knows(origin)
    const renamed = ours && !sites.tagged(tag)
    if ((tag !== site.tag && !renamed) || (site.settings.readOnly && !ours)) return []
    const decider = deciderTag ? (sites.tagged(deciderTag)?.name ?? deciderTag) : null
    return { name, source: site.name, attempt, origin, decider, ours }
  })
}

/** Which tables a branch wrote is known only from a plan. Without one, it may be any at its source. */
export function addPrepared(record: TransactionRecord, { name, source, decider }: PreparedBranch): void {
  record.branches.set(name, source)
  record.decider ??= decider
  if (!record.tables.some((key) => key.source === source)) record.tables = [...record.tables, { source, table: null }]
}
