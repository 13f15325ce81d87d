/** `entente-db/conformance`: the checks that an adapter must pass, for any test runner. */
import { branchChecks } from './branches.ts'
import { describingChecks } from './describing.ts'
import { filterChecks } from './filters.ts'
import { recoveryChecks } from './recovery.ts'
import { selectChecks } from './selects.ts'
import { type Checks, type Harness, NotApplicable, Trial } from './trial.ts'
import { writeChecks } from './writes.ts'

export type { Harness, TableDefinition } from './trial.ts'

export interface Check {
  readonly name: string
  /** Rejects if the adapter fails. Returns `false` if the source's capabilities leave nothing to check. */
  run(harness: Harness): Promise<boolean>
}

const topics: Record<string, Checks> = {
  describing: describingChecks,
  filters: filterChecks,
  selects: selectChecks,
  writes: writeChecks,
  branches: branchChecks,
  recovery: recoveryChecks,
}

/** Each opens its own source and makes its own tables. Run them one at a time. */
export const checks: readonly Check[] = Object.entries(topics).flatMap(([topic, named]) =>
  Object.entries(named).map(([name, check]) => ({
    name: `${topic}: ${name}`,
    async run(harness: Harness) {
      const trial = new Trial(harness)
      try {
        await check(trial)
        return true
      } catch (error) {
        if (error instanceof NotApplicable) return false
        throw error
      } finally {
        await trial.end()
      }
    },
  })),
)
