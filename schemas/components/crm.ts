import type { SampleTable } from './table.ts'

/** The sales team's contacts. */
export const crm: readonly SampleTable[] = [
  {
    name: 'contacts',
    define(table) {
      table.integer('account').primary()
      table.string('email')
      table.string('state', 1)
    },
    columns: ['account', 'email', 'state'],
    rows: [
      [10, 'compras@valle.example', 'A'],
      [11, 'pedidos@primavera.example', 'D'],
      [12, 'almacen@pacifico.example', 'A'],
      [13, 'taller@montana.example', 'A'],
      [14, null, 'L'],
      [15, 'ventas@volcan.example', 'A'],
    ],
  },
]
