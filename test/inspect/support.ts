import { loadCatalog } from '../../src/catalog/load.ts'
import { openSources } from '../../src/engine/sources.ts'
import { check } from '../../src/inspect/check/check.ts'

export async function reportOn(config, data?) {
  const catalog = await loadCatalog(config)
  const sources = await openSources(catalog)
  return check(catalog, sources, data).finally(() => sources.close())
}

/** Each finding as `[severity and kind, message, ...examples]`. */
export const briefly = ({ findings }) =>
  findings.map(({ severity, kind, message, examples = [] }) => [`${severity} ${kind}`, message, ...examples])
