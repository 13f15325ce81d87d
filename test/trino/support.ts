/** The Trino that `setup.ts` has started. */
import { loadCatalog } from '../../src/catalog/load.ts'
import { openSources } from '../../src/engine/sources.ts'
import { trinoCatalog } from '../../src/trino/catalogs.ts'
import { TrinoClient } from '../../src/trino/client.ts'
import { schemaCollection } from '../../src/trino/documents.ts'
import { identifier, text } from '../../src/trino/sql.ts'

export const { TRINO_URL, TRINO_TOKEN } = process.env

export async function ask(sql) {
  const rows = []
  await new TrinoClient(TRINO_URL).run(sql, { onRows: (page) => rows.push(...page) })
  return rows
}

/** Gives Trino the catalogs that `entente trino catalogs` would write, and names it in the config. */
export async function onTrino(config, databases) {
  const catalogs = Object.fromEntries(Object.keys(config.sources).map((source) => [source, databases[source].name]))
  const full = { name: 'test', ...config, limits: { queryMs: 300_000 }, analytics: { trino: TRINO_URL, catalogs } }
  const catalog = await loadCatalog(full)
  const sources = await openSources(catalog)
  for (const source of catalog.sources.values()) {
    const { name, properties, collections = [] } = (await trinoCatalog(catalog, sources, source)) ?? {}
    if (!name) continue
    const { 'connector.name': connector, ...rest } = properties
    const settings = Object.entries(rest).map(([key, value]) => `${identifier(key)} = ${text(value)}`)
    for (const schema of collections) await databases[source.name].db.collection(schemaCollection).insertOne(schema)
    // A new catalog has forgotten which tables there were.
    await ask(`drop catalog if exists ${name}`)
    await ask(`create catalog ${name} using ${connector} with (${settings})`)
  }
  await sources.close()
  return full
}
