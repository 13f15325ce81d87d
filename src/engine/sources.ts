/** Opens each source with its engine's adapter. A driver is loaded only if a source needs it. */
import { type Catalog, partsBehind, type SourceSettings } from '../catalog/index.ts'
import { type Observers, observedSource } from '../observe/index.ts'
import { EntenteError, unknownName } from '../runtime/index.ts'
import { type Adapter, type Source, Sources } from '../source/index.ts'
import { sharingLookups } from './shared-lookups.ts'

const postgres = async (): Promise<Adapter> => (await import('../../adapters/postgres/index.ts')).postgres
const mysql = async (): Promise<Adapter> => (await import('../../adapters/mysql/index.ts')).mysql
const sqlite = async (): Promise<Adapter> => (await import('../../adapters/sqlite/index.ts')).sqlite
const mongodb = async (): Promise<Adapter> => (await import('../../adapters/mongodb/index.ts')).mongodb

const adaptersByScheme = new Map([
  ['postgres', postgres],
  ['postgresql', postgres],
  ['mysql', mysql],
  ['mariadb', mysql],
  ['sqlite', sqlite],
  ['mongodb', mongodb],
  ['mongodb+srv', mongodb],
])

type Opening = Pick<SourceSettings, 'name' | 'url' | 'readOnly'> & Partial<Pick<SourceSettings, 'pool' | 'adapter'>>

/** Connects to nothing yet. */
export async function openSource({ name, url, pool, readOnly, adapter }: Opening, folder: string): Promise<Source> {
  const scheme = /^[a-z][a-z0-9+.-]*(?=:)/.exec(url)?.[0] ?? ''
  const chosen = adapter ?? (await adaptersByScheme.get(scheme)?.())
  if (chosen) return chosen.open({ name, url, folder, pool, readOnly })
  throw new EntenteError('BAD_CONFIG', `sources.${name}.url: ${unknownName('scheme', scheme, adaptersByScheme.keys())}`)
}

export async function openSources(catalog: Catalog, observers?: Observers): Promise<Sources> {
  const { sources, folder } = catalog
  const opened: Source[] = []
  try {
    for (const settings of sources.values()) opened.push(await openSource(settings, folder))
    assertUnnestable(catalog, opened)
  } catch (error) {
    await new Sources(opened).close()
    throw error
  }
  return new Sources(observers ? opened.map((source) => sharingLookups(observedSource(source, observers))) : opened)
}

function assertUnnestable({ entities }: Catalog, sources: readonly Source[]): void {
  for (const { name, from } of entities.values()) {
    for (const part of partsBehind(from)) {
      if (part.unnest === undefined || sources.find(({ name }) => name === part.source)?.unnests !== false) continue
      const problem = `the source ${part.source} cannot unnest an array; read the column as json, or map a view that does`
      throw new EntenteError('BAD_CONFIG', `entities.${name}.from: ${problem}`)
    }
  }
}
