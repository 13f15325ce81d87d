import { authWarnings, type Catalog, partsOf } from '../../catalog/index.ts'
import type { Sources } from '../../source/index.ts'
import { checkData, type DataOptions } from './data.ts'
import { error, type Finding, warning } from './finding.ts'
import { entitiesOf } from './forms.ts'
import { checkIdentities } from './identities.ts'
import { reportSources, type SourceReport } from './protocols.ts'
import { checkSchemas } from './schema.ts'

export interface CheckReport {
  readonly sources: readonly SourceReport[]
  readonly findings: readonly Finding[]
}

/** Compares the file with the sources and their schemas, and with their rows if `data` is given. It changes nothing. */
export async function check(
  catalog: Catalog,
  sources: Sources,
  data?: Omit<DataOptions, 'broken'>,
): Promise<CheckReport> {
  const reports = await reportSources(catalog, sources)
  const outages = reports.filter((report) => !report.up)
  const down = new Set(outages.map(({ source }) => source))
  const findings: Finding[] = [
    ...authWarnings(catalog.auth).map((message) => warning('auth', message)),
    ...outages.map((outage) => error('source', outage.error)),
    ...(await checkIdentities(catalog, sources, down)),
    ...(await checkSchemas(catalog, sources, down)),
  ]
  if (!data) return { sources: reports, findings }

  const broken = entitiesOf(catalog)
    .filter(
      ({ name, from }) =>
        partsOf(from).some(({ source }) => down.has(source)) ||
        findings.some(({ entity, severity }) => entity === name && severity === 'error'),
    )
    .map(({ name }) => name)
  if (broken.length > 0)
    findings.push(error('unchecked', `the rows of ${broken.join(', ')} are not checked until that is mended`))
  return {
    sources: reports,
    findings: [...findings, ...(await checkData(catalog, sources, { ...data, broken: new Set(broken) }))],
  }
}
