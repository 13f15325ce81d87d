import type { Catalog } from '../catalog/model.ts'
import { openSources } from '../engine/sources.ts'
import type { Sources } from '../source/sources.ts'

/** For a command that asks the sources itself. It takes no decision log, and so recovers nothing. */
export async function withSources<T>(catalog: Catalog, work: (sources: Sources) => Promise<T>): Promise<T> {
  const sources = await openSources(catalog)
  try {
    return await work(sources)
  } finally {
    await sources.close()
  }
}
