/** Each kind of large write at two sizes, to show whether its time grows faster than its rows. */
import assert from 'node:assert/strict'
import { accountsFederation, createAccounts, half } from '../harness/accounts.ts'
import { kept } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { figure, printTable, times } from '../harness/print.ts'
import { ask, residentMiB, startEntente } from '../harness/processes.ts'
import { median, timed } from '../harness/rounds.ts'
import { sql, type Urls } from '../harness/sql.ts'

const counts = [10_000, 100_000]

const insert = (entity: string, rows: object[], more = '') => ({
  query: `mutation ($rows: [${entity}_insert_input!]!) { write: insert_${entity}(objects: $rows ${more}) { affected_rows } }`,
  variables: { rows },
})
const mutation = (field: string) => ({ query: `mutation { write: ${field} { affected_rows } }` })

/** In order: each finds the rows that those before it left. An account's entry is in the other source. */
function stepsFor(count: number): Record<string, object> {
  const ids = Array.from({ length: count }, (_, index) => half - count / 2 + index)
  const accounts = (balanceOf: (id: number) => number) => ids.map((id) => ({ id, balance: balanceOf(id) }))
  const entries = ids.map((id, index) => ({ id, account_id: ids[count - 1 - index] }))
  const orUpdate = 'on_conflict: { constraint: account_pkey, update_columns: [balance] }'
  const [zeros, ones, distinct] = [accounts(() => 0), accounts(() => 1), accounts((id) => id)]
  return {
    insert: insert('account', zeros),
    update: mutation('update_account(where: {}, _inc: { balance: 5 })'),
    'upsert, one value': insert('account', ones, orUpdate),
    'upsert, all values differ': insert('account', distinct, orUpdate),
    'insert with a foreign key': insert('entry', entries),
    'delete that cascades to as many': mutation('delete_account(where: {})'),
  }
}

async function ledger(urls: Urls) {
  const table = 'create table entry (id int primary key, account_id int not null)'
  for (const url of Object.values(urls)) await sql(url, table, 'create index by_account on entry (account_id)')
  const { sources, entities } = accountsFederation(urls)
  const entry = {
    key: ['id'],
    fields: { id: 'int', account_id: 'int' },
    from: { union: entities.account.from.union.map((part) => ({ ...part, table: 'entry' })) },
    relations: { account: { one: 'account', on: { account_id: 'id' }, enforce: true, onDelete: 'cascade' } },
  }
  return { sources, entities: { ...entities, entry } }
}

export const writes: Part = async (setting) => {
  const urls = await createAccounts(setting)
  const entente = await kept(setting, startEntente(await ledger(urls), setting.build))
  const turns = new Map<string, number[][]>()
  for (let round = 0; round < setting.rounds; round++) {
    for (const [size, count] of counts.entries()) {
      for (const url of Object.values(urls)) await sql(url, 'truncate table account', 'truncate table entry')
      for (const [title, request] of Object.entries(stepsFor(count))) {
        if (title !== 'insert' && !setting.wanted(title)) continue
        const { result, ms } = await timed(() => ask(entente, request))
        assert.equal(result.write.affected_rows, count)
        if (!turns.has(title)) turns.set(title, [[], []])
        turns.get(title)[size].push(ms)
      }
    }
  }
  const lines = [...turns].map(([title, sizes]) => {
    const [small, large] = sizes.map(median)
    return [title, figure(small), figure(large), times(large / small)]
  })
  const peak = `peak ${figure(residentMiB(entente, 'peak'))} MiB`
  printTable(`Large writes, ${peak}`, ['write', ...counts.map((count) => `${figure(count)} rows, ms`), 'growth'], lines)
}
