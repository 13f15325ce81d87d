/** One mutation that inserts many rows into two sources, against plain inserts of 1,000 rows that are not atomic. */
import assert from 'node:assert/strict'
import { accountsFederation, createAccounts, half } from '../harness/accounts.ts'
import { kept } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { figure, printTable, times } from '../harness/print.ts'
import { ask, residentMiB, startEntente } from '../harness/processes.ts'
import { alternate, median, timed } from '../harness/rounds.ts'
import { sql } from '../harness/sql.ts'

const query = 'mutation ($rows: [account_insert_input!]!) { insert_account(objects: $rows) { affected_rows } }'
const statementRows = 1000

type Account = { id: number; balance: string }

function plainInsert(url: string, rows: readonly Account[]) {
  const statements = []
  for (let start = 0; start < rows.length; start += statementRows) {
    const values = rows.slice(start, start + statementRows).map(({ id, balance }) => `(${id}, ${balance})`)
    statements.push(`insert into account values ${values}`)
  }
  return sql(url, 'begin', ...statements, 'commit')
}

export const bulk: Part = async (setting) => {
  const urls = await createAccounts(setting)
  const entente = await kept(setting, startEntente(accountsFederation(urls), setting.build))
  const ways = [
    (rows: Account[]) => ask(entente, { query, variables: { rows } }),
    (rows: Account[]) =>
      Promise.all([
        plainInsert(urls.postgres, rows.slice(0, rows.length / 2)),
        plainInsert(urls.mysql, rows.slice(rows.length / 2)),
      ]),
  ]
  const lines = []
  for (const count of [10_000, 100_000]) {
    const rows = Array.from({ length: count }, (_, index) => ({ id: half - count / 2 + index, balance: '12.50' }))
    const turns = await alternate(ways, setting.rounds, async (insert) => {
      for (const url of Object.values(urls)) await sql(url, 'truncate table account')
      const { ms } = await timed<unknown>(() => insert(rows))
      for (const url of Object.values(urls)) {
        assert.equal(Number((await sql(url, 'select count(*) as count from account'))[0].count), count / 2)
      }
      return ms
    })
    const [ours, plain] = turns.map(median)
    lines.push([figure(count), figure(ours), figure(plain), times(plain / ours), figure(residentMiB(entente, 'peak'))])
  }
  printTable('Inserts', ['rows', 'Entente, ms', 'plain, ms', "Entente's speed", 'peak MiB'], lines)
}
