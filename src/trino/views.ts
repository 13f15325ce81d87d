/** The global schema in SQL. */
import type { Catalog, Entity } from '../catalog/index.ts'
import { bindRows } from '../planner/index.ts'
import { must } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import { always } from '../values/index.ts'
import { localised, planned } from './planning.ts'
import { identifier } from './sql.ts'
import { selectSql, sqlOf, TrinoStatement } from './statement.ts'

/** All of an entity's rows and fields. `BAD_INPUT` if Trino cannot read them. */
export async function viewOf(catalog: Catalog, sources: Sources, entity: Entity): Promise<string> {
  const fields = [...entity.fields.values()]
  const { plan: block } = await planned({ catalog, sources, isSound: () => true }, [], (planning) =>
    localised(
      bindRows({ entity, origin: 'all', where: always, order: [], distinctOn: [] }, fields, planning),
      planning,
    ),
  )
  const statement = new TrinoStatement(catalog, [])
  const rows = statement.rowsOf(block.plan)
  const items = fields.map(({ name }, index) => `${sqlOf(rows, must(block.output[index]))} as ${identifier(name)}`)
  return `CREATE VIEW ${identifier(entity.name)} AS\n${statement.finish(selectSql(rows, items))}`
}
