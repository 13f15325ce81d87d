export const customer = {
  description: 'A garage or dealer that buys from either office.',
  key: ['id'],
  fields: {
    id: 'int',
    name: 'string',
    state: 'string',
    balance: { type: 'numeric', scale: 2, default: 0 },
    email: 'string?',
    stage: { type: 'string?', values: ['lead', 'active', 'dormant'] },
  },
  from: {
    // Vertical fragments: the offices keep the accounts, and the sales team the contacts.
    join: [
      {
        // Horizontal fragments: each office has the customers of its own states.
        union: [
          {
            name: 'hgo',
            source: 'north',
            table: 'clientes',
            where: { state: { _eq: 'HGO' } },
            columns: {
              id: 'no_cliente', // a synonym
              name: 'nombre',
              state: { constant: 'HGO' },
              balance: { column: 'saldo_centavos', factor: '0.01' }, // another unit
            },
          },
          {
            name: 'rest',
            source: 'south',
            table: 'customer',
            where: { state: { _neq: 'HGO' } },
            columns: ['id', 'name', 'state', 'balance'],
          },
        ],
      },
      {
        source: 'crm',
        table: 'contacts',
        columns: {
          id: 'account',
          email: 'email',
          // A homonym, and a code table: here "state" is no place, but how far the sale has come.
          stage: { column: 'state', codes: { L: 'lead', A: 'active', D: 'dormant' } },
        },
      },
    ],
  },
  relations: { invoices: { many: 'invoice', on: { id: 'customer_id' } } },
  rules: {
    no_overdraft: { check: { balance: { _gte: 0 } }, message: 'a balance cannot fall below zero' },
    one_email: { unique: ['email'] },
  },
} as const
