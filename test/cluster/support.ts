/** Accounts at three sources that can be fenced, and a log that gateways can share. */
import { setTimeout as sleep } from 'node:timers/promises'
import { createDatabase } from '../support/databases.ts'
import { createDatabases, createTable, storedIn } from '../support/tables.ts'

const accountsPerSource = 4
export const opening = 1000

/** `engines` by source name. The nth source has the accounts from 100n. */
export async function createBank(engines) {
  const [databases, log] = await Promise.all([createDatabases(engines), createDatabase('postgres')])
  const names = Object.keys(engines)
  const idsAt = (index) => Array.from({ length: accountsPerSource }, (_, offset) => 100 * index + offset)
  for (const [index, name] of names.entries()) {
    const rows = idsAt(index).map((id) => [id, opening])
    await createTable(databases[name], 'account', { id: 'int primary key', balance: 'int not null' }, rows)
    const columns = { id: 'varchar(40)', account: 'int', amount: 'int' }
    await createTable(databases[name], 'posting', columns, [], ['primary key (account, id)'])
  }
  const spread = (table, field) => ({
    union: names.map((source, index) => ({
      source,
      table,
      where: { [field]: { _gte: 100 * index, _lt: 100 * (index + 1) } },
    })),
  })
  const config = {
    sources: databases.sources,
    entities: {
      account: { key: ['id'], fields: { id: 'int', balance: 'int' }, from: spread('account', 'id') },
      posting: {
        key: ['account', 'id'],
        fields: { id: 'string', account: 'int', amount: 'int' },
        from: spread('posting', 'account'),
      },
    },
    transactions: { log: log.url },
  }
  const stored = async (...what) => (await Promise.all(names.map((name) => storedIn(databases[name], ...what)))).flat()
  const ids = names.flatMap((_, index) => idsAt(index))
  return { ...databases, log, config, stored, ids, total: ids.length * opening }
}

export const transfer = `mutation ($id: String!, $from: Int!, $to: Int!, $out: Int!, $in: Int!) {
  paid: update_account_by_pk(pk_columns: { id: $from }, _inc: { balance: $out }) { balance }
  received: update_account_by_pk(pk_columns: { id: $to }, _inc: { balance: $in }) { balance }
  insert_posting(objects: [{ id: $id, account: $from, amount: $out }, { id: $id, account: $to, amount: $in }]) { affected_rows }
}`

export const terms = (id, from, to, amount) => ({ id, from, to, out: -amount, in: amount })

export const total = '{ account_aggregate { aggregate { sum { balance } } } }'

export const totalIn = (data) => Number(data.account_aggregate.aggregate.sum.balance)

export async function until(condition) {
  while (!(await condition())) await sleep(20)
}
