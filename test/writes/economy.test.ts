/** Work that a mutation is spared, and the cases in which it must not be. */
import { expect, it } from 'vitest'
import { open } from '../support/federation.ts'
import { createDatabases, createTable, storedIn } from '../support/tables.ts'

const { a, b, c, sources } = await createDatabases({ a: 'sqlite', b: 'sqlite', c: 'sqlite' })
await createTable(a, 'team', { id: 'int primary key', points: 'int' }, [
  [1, 0],
  [2, 0],
  [3, 0],
])
await createTable(b, 'player', { id: 'int primary key', team_id: 'int' }, [[1, 3]])
await createTable(c, 'shirt', { id: 'int primary key', player_id: 'int' }, [[1, 1]])

const belongsTo = (one, onDelete) => ({ [one]: { one, on: { [`${one}_id`]: 'id' }, enforce: true, onDelete } })
const entity = (source, table, fields, more) => ({
  key: ['id'],
  fields: { id: 'int', ...fields },
  from: { source, table },
  ...more,
})
const federation = await open({
  sources,
  entities: {
    team: entity(
      'a',
      'team',
      { points: 'int' },
      {
        relations: { players: { many: 'player', on: { id: 'team_id' } } },
        access: { fan: { select: { where: { points: { _lt: 100 } } }, update: { fields: ['points'] } } },
      },
    ),
    player: entity('b', 'player', { team_id: 'int' }, { relations: belongsTo('team', 'cascade') }),
    shirt: entity('c', 'shirt', { player_id: 'int?' }, { relations: belongsTo('player', 'set_null') }),
  },
})

const score = (id, points, selection) =>
  `mutation { team: update_team_by_pk(pk_columns: { id: ${id} }, _inc: { points: ${points} }) { ${selection} } }`

async function callsSoFar() {
  const { values } = await federation.internals.engine.meters.registry
    .getSingleMetric('entente_statement_duration_seconds')
    .get()
  return values.find(({ metricName, labels }) => metricName.endsWith('_count') && labels.source === 'a')?.value ?? 0
}

it('an update by key reads its row back only for fields beyond the key', async () => {
  const calls = []
  for (const [selection, team] of [
    ['id __typename', { id: 1, __typename: 'team' }],
    ['id points', { id: 1, points: 2 }],
  ]) {
    const before = await callsSoFar()
    expect(await federation.data(score(1, 1, selection))).toEqual({ team })
    calls.push((await callsSoFar()) - before)
  }
  expect(calls[0]).toBe(calls[1] - 1)
  expect(await federation.data(score(9, 1, 'id'))).toEqual({ team: null })
})

it("the key of an updated row is shown only if the role's filter shows the row", async () => {
  const asFan = async (points) =>
    (await federation.graphql(score(2, points, 'id'), {}, { caller: { role: 'fan', claims: {} } })).data
  expect(await asFan(1)).toEqual({ team: { id: 2 } })
  expect(await asFan(100)).toEqual({ team: null })
})

it('a mutation can be undone in every source that it reaches through relations', async () => {
  await federation.data(
    'mutation { insert_team_one(object: { id: 4, points: 0, players: { data: [{ id: 2 }] } }) { id } }',
  )
  await federation.data('mutation { delete_team_by_pk(id: 3) { id } }')
  expect(await storedIn(b, 'player', 'id', 'team_id')).toEqual(['2|4'])
  expect(await storedIn(c, 'shirt', 'id', 'player_id')).toEqual(['1|null'])
})
