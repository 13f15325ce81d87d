import type { SampleTable } from './table.ts'

/** The office for all other states. */
export const south: readonly SampleTable[] = [
  {
    name: 'customer',
    define(table) {
      table.integer('id').primary()
      table.string('name').notNullable()
      table.string('state', 3).notNullable()
      table.decimal('balance', 12, 2).notNullable()
    },
    columns: ['id', 'name', 'state', 'balance'],
    rows: [
      [11, 'Autopartes Primavera', 'MRL', 1200],
      [12, 'Motores del Pacífico', 'GRO', 3500],
      [14, 'Frenos Costa Grande', 'GRO', 550],
      [15, 'Llantas El Volcán', 'MRL', 350],
    ],
  },
  {
    name: 'invoice',
    define(table) {
      table.integer('id').primary()
      table.integer('customer_id').notNullable().index().references('customer.id')
      table.date('issued').notNullable()
      table.decimal('total', 12, 2).notNullable()
      table.string('status', 4).notNullable()
    },
    columns: ['id', 'customer_id', 'issued', 'total', 'status'],
    rows: [
      [102, 11, '2026-02-09', 640.25, 'paid'],
      [103, 12, '2026-02-20', 3400, 'open'],
      [106, 15, '2026-03-21', 50, 'open'],
      [107, 12, '2026-03-30', 218.4, 'paid'],
    ],
  },
]
