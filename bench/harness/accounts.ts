/** 20,000 accounts: the first half in a source called north, the rest in south. */
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Setting } from './contract.ts'
import { dropDatabase, freshDatabase, sql, type Urls } from './sql.ts'
import type { Workload } from './wrk.ts'

export const half = 10_000

export const transfer: Workload = {
  title: 'a transfer between two sources',
  operationName: 'Transfer',
  query: `mutation Transfer($north: Int!, $south: Int!, $debit: numeric!, $credit: numeric!) {
    from: update_account_by_pk(pk_columns: { id: $north }, _inc: { balance: $debit }) @expect(rows: 1) { id }
    to: update_account_by_pk(pk_columns: { id: $south }, _inc: { balance: $credit }) @expect(rows: 1) { id } }`,
  variables: { north: '$north', south: '$south', debit: '-$amount', credit: '$amount' },
  ranges: { north: [0, half - 1], south: [half, 2 * half - 1], amount: [1, 100] },
  warmSeconds: 12,
}

export async function createAccounts({ servers, atEnd }: Setting): Promise<Urls> {
  const name = `entente_accounts_${process.pid}`
  const create = async (server: string, first: number) => {
    const url = await freshDatabase(server, name)
    atEnd(() => dropDatabase(server, name))
    const rows = Array.from({ length: half }, (_, index) => `(${first + index}, 0)`)
    await sql(
      url,
      'create table account (id int primary key, balance decimal(15,2) not null)',
      `insert into account values ${rows}`,
    )
    return url
  }
  return { postgres: await create(servers.postgres, 0), mysql: await create(servers.mysql, half) }
}

/** `north` and `south` are further settings of the sources. */
export function accountsFederation({ postgres, mysql }: Urls, north = {}, south = {}) {
  const union = [
    { source: 'north', table: 'account', where: { id: { _lt: half } } },
    { source: 'south', table: 'account', where: { id: { _gte: half } } },
  ]
  return {
    sources: { north: { url: postgres, ...north }, south: { url: mysql, ...south } },
    entities: {
      account: { key: ['id'], fields: { id: 'int', balance: { type: 'numeric', scale: 2 } }, from: { union } },
    },
  }
}

/** Waits a moment first, for the transfers that were under way when the load ended. */
export async function assertBalanced({ postgres, mysql }: Urls): Promise<void> {
  await sleep(1000)
  const total = async (url: string) => Number((await sql(url, 'select sum(balance) as total from account'))[0].total)
  const [north, south] = [await total(postgres), await total(mysql)]
  assert.ok(south > 0, 'no money has moved')
  assert.equal(north + south, 0, 'money was made or lost')
}
