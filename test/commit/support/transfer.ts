import { EntenteError } from '../../../src/runtime/errors.ts'

export const opening = 100
export const receiptIds = 1_000_000

/** What a transfer along a route does to the account at one of its banks. The first pays 10 to each of the others. */
export const amountAt = (route, bank) => (bank === route[0] ? -10 * Math.max(route.length - 1, 1) : 10)

/** Changes account `id` at each bank of the route, and adds a row there that says so. Resolves to the response. */
export function transfer(federation, route, id, options?) {
  const fields = route.map((bank) => {
    const amount = amountAt(route, bank)
    return `update_${bank}_by_pk(pk_columns: {id: ${id}}, _inc: {balance: ${amount}}) { balance }
            insert_${bank}_one(object: {id: ${id + receiptIds}, balance: ${amount}}) { id }`
  })
  return federation.graphql(`mutation { ${fields.join('\n')} }`, {}, options)
}

export const outcomeOf = ({ errors }) => errors?.[0].extensions.code ?? 'committed'

/** For a step's hook: makes a source refuse as a deferred constraint would. */
export async function refuse(branch) {
  await branch.rollback()
  throw new EntenteError('CONSTRAINT_VIOLATION', 'a deferred constraint is broken')
}
