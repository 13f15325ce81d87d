import { configOf, createBank, newAccount, openWatched } from './banks.ts'
import { outcomeOf, refuse } from './transfer.ts'

/**
 * A federation in which a mutation commits at `database`, and must then be undone because a second source refuses.
 * `entities` are by table; each has the key `id` unless it says otherwise.
 */
export async function doomedAt(database, entities) {
  const last = await createBank('sqlite')
  const config = configOf([last])
  config.sources.first = { url: database.url, commit: 'compensate' }
  for (const [table, { columns, ...entity }] of Object.entries(entities)) {
    config.entities[table] = { key: ['id'], from: { source: 'first', table, ...(columns && { columns }) }, ...entity }
  }
  const federation = await openWatched(config)
  const id = await newAccount([last])
  const mutationOf = (fields) =>
    `mutation { ${fields} update_${last.name}_by_pk(pk_columns: {id: ${id}}, _inc: {balance: 1}) { id } }`

  /** `meanwhile` runs between the first source's commit and its undo. Answers the error's code. */
  async function undo(fields, meanwhile?) {
    federation.at(`before ${last.name}.commit`, async (branch) => {
      await meanwhile?.()
      await refuse(branch)
    })
    return outcomeOf(await federation.graphql(mutationOf(fields)))
  }
  return { federation, coordinator: federation.coordinator, config, last, mutationOf, undo }
}
