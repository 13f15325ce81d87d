import type { PlainRow } from '../catalog/model.ts'
import { readRowSet, readSelection } from '../query/arguments.ts'
import { readOptions } from '../query/input.ts'
import type { Query } from '../query/query.ts'
import { RequestScope } from '../query/scope.ts'
import { must } from '../runtime/errors.ts'
import { spoil } from '../storage/rows.ts'
import { entityNamed, findArguments } from '../transaction/library.ts'
import type { Engine } from './contract.ts'

/** The library's query. A field whose stored value is bad throws when it is used. */
export async function find(engine: Engine, name: string, options: unknown): Promise<PlainRow[]> {
  const entity = entityNamed(engine.catalog, name)
  const scope = new RequestScope(engine.catalog.limits)
  const { fields, ...rest } = readOptions(options ?? {}, findArguments, 'find')
  const rows = readRowSet(entity, rest, scope)
  const query: Query = {
    select: [{ as: 'rows', kind: 'rows', rows, single: false, select: readSelection(entity, fields, scope) }],
  }
  const answer = await engine.read(engine.queries.prepare(query), scope.params)
  const found = answer.data().rows as PlainRow[]
  for (const { path, error } of answer.errors) spoil(must(found[Number(path[1])]), String(path[2]), error)
  return found
}
