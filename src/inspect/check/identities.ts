/** Sources that are not the databases which the decision log has on record. */
import type { Catalog } from '../../catalog/index.ts'
import { isRestored, readLog, recordsIn, Sites, wasRestoredLately } from '../../commit/index.ts'
import { messageOf, systemClock } from '../../runtime/index.ts'
import type { Sources } from '../../source/index.ts'
import { type Finding, warning } from './finding.ts'

export async function checkIdentities(
  catalog: Catalog,
  sources: Sources,
  down: ReadonlySet<string>,
): Promise<Finding[]> {
  try {
    return await restoredSources(catalog, sources, down)
  } catch (error) {
    return [warning('unchecked', `whether a source was restored is not checked: ${messageOf(error)}`)]
  }
}

async function restoredSources(catalog: Catalog, sources: Sources, down: ReadonlySet<string>): Promise<Finding[]> {
  // The log is read first. A source's position only grows, so a running server cannot make it look lower.
  const log = await readLog(catalog)
  const records = recordsIn(await log.unfinished().finally(() => log.close()))
  const findings: Finding[] = []
  for (const site of new Sites(catalog, sources, systemClock).writable) {
    const record = records.find(({ source }) => source === site.name)
    if (!record || down.has(site.name)) continue
    const found = await isRestored(site, record.incarnations)
    if (!found && !wasRestoredLately(record)) continue
    const when = found ? 'since Entente last used it' : `as Entente found at ${record.restoredAt}`
    const consequence = 'Writes that were committed there may be lost. For its copies, see: entente copies status'
    findings.push(warning('source', `source ${site.name} was restored or replaced, ${when}. ${consequence}`))
  }
  return findings
}
