/**
 * A transfer by hand-written two-phase commit behind Yoga. Both branches run side by side, and the decisions are synced
 * to a log in groups. Nothing keeps a reader from seeing half a transfer, and nothing recovers after a crash.
 */
import { randomUUID } from 'node:crypto'
import { open } from 'node:fs/promises'
import { createSchema, createYoga } from 'graphql-yoga'
import type { ResultSetHeader } from 'mysql2'
import { listen, mysql, postgres } from './pools.ts'

const log = await open('decisions.log', 'a')
let lastSync: Promise<void> = Promise.resolve()
let waiting: string[] = []

function decide(name: string): Promise<void> {
  if (waiting.push(`${name}\n`) > 1) return lastSync
  lastSync = lastSync.then(async () => {
    const group = waiting
    waiting = []
    await log.write(group.join(''))
    await log.datasync()
  })
  return lastSync
}

async function prepareNorth(name: string, id: number, amount: number) {
  const client = await postgres.connect()
  await client.query('begin')
  const text = 'update account set balance = balance + $1 where id = $2'
  const { rowCount } = await client.query({ name: 'add', text, values: [amount, id] })
  await client.query(`prepare transaction '${name}'`)
  return {
    found: rowCount === 1,
    end: (outcome) => client.query(`${outcome} prepared '${name}'`).finally(() => client.release()),
  }
}

async function prepareSouth(name: string, id: number, amount: number) {
  const client = await mysql.getConnection()
  await client.query(`xa start '${name}'`)
  const text = 'update account set balance = balance + ? where id = ?'
  const [{ affectedRows }] = await client.execute<ResultSetHeader>(text, [amount, id])
  await client.query(`xa end '${name}'; xa prepare '${name}'`)
  return {
    found: affectedRows === 1,
    end: (outcome) => client.query(`xa ${outcome} '${name}'`).finally(() => client.release()),
  }
}

/** The first field does the work for both, so that the request and the answer are the same as Entente's. */
async function update_account_by_pk(_, { pk_columns }, __, { path, variableValues: { north, south, debit, credit } }) {
  if (path.key !== 'from') return pk_columns
  const name = randomUUID()
  const branches = await Promise.all([prepareNorth(name, north, debit), prepareSouth(name, south, credit)])
  const found = branches.every((branch) => branch.found)
  if (found) await decide(name)
  await Promise.all(branches.map((branch) => branch.end(found ? 'commit' : 'rollback')))
  if (!found) throw new Error('no such account')
  return pk_columns
}

const typeDefs = `
  directive @expect(rows: Int!) on FIELD
  scalar numeric
  input account_pk_columns_input { id: Int! }
  input account_inc_input { balance: numeric }
  type account { id: Int! }
  type Query { nothing: Int }
  type Mutation { update_account_by_pk(pk_columns: account_pk_columns_input!, _inc: account_inc_input): account }`

listen(
  createYoga({ schema: createSchema({ typeDefs, resolvers: { Mutation: { update_account_by_pk } } }), logging: false }),
)
