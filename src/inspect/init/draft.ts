/** From live databases to a first federation file. It only reads. */

import { together } from '../../runtime/index.ts'
import type { Source } from '../../source/index.ts'
import type { FederationDraft } from './contract.ts'
import { draftEntities } from './entities.ts'
import { proposeFragments } from './fragments.ts'
import { proposeLinks } from './links.ts'
import { proposeHomonyms, proposeSynonyms } from './meanings.ts'
import { readTables } from './tables.ts'

export async function draftFederation(sources: readonly Source[]): Promise<Omit<FederationDraft, 'sources'>> {
  const read = await together(sources.map(readTables))
  const entities = await draftEntities(read.flatMap(({ tables }) => tables))
  const served = entities.filter(({ usable }) => usable)
  const fragments = await proposeFragments(served)
  await proposeLinks(served)
  proposeSynonyms(served)
  proposeHomonyms(served, fragments)
  return {
    entities: entities.map(({ name, table, config, usable, notes, proposals }) => {
      return { name, source: table.source.name, config, usable, notes, proposals }
    }),
    notes: read.flatMap(({ notes }) => notes),
  }
}
