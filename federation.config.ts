/** The sample: a wholesaler of car parts, whose two offices and sales team each chose a database of their own. */
import { defineFederation, EntenteError } from 'entente-db'
import { customer } from './schemas/customer.ts'
import { invoice } from './schemas/invoice.ts'
import { sampleUrl } from './schemas/urls.ts'

const adminSecret = process.env.ENTENTE_ADMIN_SECRET
const trino = process.env.TRINO_URL

export default defineFederation({
  name: 'motors',
  sources: {
    north: { url: sampleUrl('north', process.env.POSTGRES_URL) },
    south: { url: sampleUrl('south', process.env.MYSQL_URL) },
    crm: { url: sampleUrl('crm', process.env.MONGO_URL) },
  },
  entities: { customer, invoice },
  procedures: {
    transfer: {
      description: 'Moves money from the balance of one customer to that of another.',
      args: { from: 'int', to: 'int', amount: 'numeric' },
      returns: 'boolean',
      async run(tx, { from, to, amount }) {
        if (Number(amount) <= 0) throw new EntenteError('BAD_INPUT', 'the amount must be more than 0')
        const paid = await tx.update('customer', { where: { id: { _eq: from } }, _inc: { balance: `-${amount}` } })
        const received = await tx.update('customer', { where: { id: { _eq: to } }, _inc: { balance: amount } })
        if (paid + received < 2) throw new EntenteError('BAD_INPUT', 'both customers must exist')
        return true
      },
    },
  },
  transactions: { log: process.env.ENTENTE_LOG_URL || 'sqlite:./.entente/log.db' },
  ...(adminSecret ? { auth: { adminSecret } } : {}),
  ...(trino ? { analytics: { trino } } : {}),
})
