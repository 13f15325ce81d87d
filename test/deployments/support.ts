/** Banks of test/commit, reached through whatever stands between them and Entente. */
import { expect } from 'vitest'
import { audit, eventually, leftovers, newAccount, routeOf } from '../commit/support/banks.ts'
import { outcomeOf, transfer } from '../commit/support/transfer.ts'
import { uniqueName } from '../sessions/support.ts'
import { atEnd } from '../support/databases.ts'

export const at = (bank, url, settings = {}) => ({ ...bank, source: { ...bank.source, url, ...settings } })

export const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))

/** Runs that many transfers at once, each on accounts of its own. All must commit whole, and leave nothing behind. */
export async function expectTransfers(federation, banks, count) {
  const ids = await times(count, () => newAccount(banks))
  const responses = await Promise.all(ids.map((id) => transfer(federation, routeOf(banks), id)))
  expect(responses.map((response) => response.errors?.[0].message ?? outcomeOf(response))).toEqual(
    ids.map(() => 'committed'),
  )
  for (const id of ids) expect(await audit(banks, id)).toBe('whole')
  await eventually(() => leftovers(banks)).toEqual([])
}

export const balanceOf = async (federation, { name }, id) =>
  (await federation.data(`{ row: ${name}_by_pk(id: ${id}) { balance } }`)).row?.balance

export const deposit = (federation, { name }, id) =>
  federation.data(`mutation { update_${name}_by_pk(pk_columns: {id: ${id}}, _inc: {balance: 1}) { id } }`)

/** The database's URL for a new user, who may have so many connections. */
export async function newUser({ engine, url, sql }, limit) {
  const username = `user_${uniqueName()}`
  if (engine === 'postgres') {
    await sql(`create role ${username} login password 'secret' connection limit ${limit};
      grant all on schema public to ${username}; grant all on all tables in schema public to ${username}`)
    atEnd(() => sql(`drop owned by ${username}; drop role ${username}`))
    return Object.assign(new URL(url), { username, password: 'secret' }).href
  }
  const accounts = ['%', 'localhost'].map((host) => `${username}@'${host}'`)
  await sql(`create user ${accounts} with max_user_connections ${limit};
    grant all on ${new URL(url).pathname.slice(1)}.* to ${accounts}; grant process on *.* to ${accounts}`)
  atEnd(() => sql(`drop user ${accounts}`))
  return Object.assign(new URL(url), { username }).href
}
