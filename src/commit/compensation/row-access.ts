/** Opens a local transaction for recovery, in which it reads whole rows and replaces them by compare-and-set. */

import { ignore, must } from '../../runtime/index.ts'
import {
  type Branch,
  type BranchOptions,
  type Sources,
  StaleDescription,
  type TableInfo,
  type TableName,
} from '../../source/index.ts'
import { answerMsMax, idleMarginMs, undoLockWaitMs } from '../bounds.ts'
import type { Site } from '../sites/sites.ts'
import { tableKey } from '../transaction-record.ts'
import type { RowImages } from './compensator.ts'

export const callMsMax = undoLockWaitMs + answerMsMax

/** A table that is altered this often in a row is left for a later try. */
const descriptionsMax = 3

export interface RecoveryRowsDeps {
  readonly sources: Sources
  beginBranch(source: string, options: BranchOptions): Promise<Branch>
  /** Absent in a process that only inspects. Its local transactions always roll back. */
  readonly log?: { assertOwned(): void } | undefined
}

export interface RecoveryRows extends RowImages {
  readonly branch: Branch
  describe(table: TableName): TableInfo
}

/** Runs `body` in one local transaction. Its tables are described afresh, and again if one turns out to have changed. */
export async function withRows<T>(
  deps: RecoveryRowsDeps,
  site: Site,
  owner: string,
  tables: readonly TableName[],
  body: (rows: RecoveryRows) => Promise<T>,
): Promise<T> {
  for (let descriptions = 1; ; descriptions++) {
    // This must precede the branch, because describing a table may need the connection that the branch will take.
    const described = new Map<string, TableInfo>()
    for (const table of tables)
      described.set(tableKey(table), await site.ask(deps.sources.redescribe(site.name, table)))
    try {
      return await inBranch(deps, site, owner, described, body)
    } catch (error) {
      if (!(error instanceof StaleDescription) || descriptions === descriptionsMax) throw error
    }
  }
}

async function inBranch<T>(
  deps: RecoveryRowsDeps,
  site: Site,
  owner: string,
  described: ReadonlyMap<string, TableInfo>,
  body: (rows: RecoveryRows) => Promise<T>,
): Promise<T> {
  const { log } = deps
  const branch = await begin(deps, site, owner)
  const describe = (table: TableName): TableInfo => must(described.get(tableKey(table)), 'a description')
  try {
    const result = await body({
      branch,
      describe,
      image: async (table, key) => site.ask(branch.image(describe(table), key), callMsMax),
      async swap(table, expected, next, deferring) {
        must(log, 'the decision log').assertOwned()
        // With a trigger, say, putting the row back would do more than that.
        if (!describe(table).capturable) return false
        return site.ask(branch.swap(describe(table), expected, next, deferring), callMsMax)
      },
    })
    log?.assertOwned()
    await site.ask(log ? branch.commit() : branch.rollback(), callMsMax)
    return result
  } catch (error) {
    await site.ask(branch.rollback()).catch(() => branch.abandon())
    throw error
  }
}

function begin({ beginBranch }: RecoveryRowsDeps, site: Site, owner: string): Promise<Branch> {
  const timeout = new AbortController()
  const beginning = beginBranch(site.name, {
    owner,
    serializable: false,
    engaged: true,
    idleMs: callMsMax + idleMarginMs,
    lockWaitMs: undoLockWaitMs,
    signal: timeout.signal,
  })
  return site.ask(beginning, callMsMax).catch((error: unknown) => {
    timeout.abort(error)
    beginning.then((late) => late.abandon(), ignore)
    throw error
  })
}
