export const invoice = {
  key: ['id'],
  fields: {
    id: 'int',
    customer_id: 'int',
    issued: 'date',
    total: { type: 'numeric', scale: 2 },
    status: { type: 'string', values: ['open', 'paid', 'void'], default: 'open' },
  },
  from: {
    // An invoice is kept by its customer's office, and moves when the customer does.
    union: [
      {
        source: 'north',
        table: 'facturas',
        follows: { relation: 'customer', fragment: 'hgo' },
        columns: {
          id: 'folio',
          customer_id: 'no_cliente',
          issued: { column: 'fecha', format: 'DD/MM/YYYY' },
          total: { column: 'total_centavos', factor: '0.01' },
          status: { column: 'estado', codes: { A: 'open', P: 'paid', C: 'void' } },
        },
      },
      { source: 'south', table: 'invoice', follows: { relation: 'customer', fragment: 'rest' } },
    ],
  },
  relations: { customer: { one: 'customer', on: { customer_id: 'id' }, enforce: true } },
} as const
