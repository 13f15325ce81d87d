import type { SampleTable } from './table.ts'

/** The office in Hidalgo: Spanish names, money in centavos, dates as text. */
export const north: readonly SampleTable[] = [
  {
    name: 'clientes',
    define(table) {
      table.integer('no_cliente').primary()
      table.string('nombre').notNullable()
      table.bigint('saldo_centavos').notNullable()
    },
    columns: ['no_cliente', 'nombre', 'saldo_centavos'],
    rows: [
      [10, 'Refacciones del Valle', 270_000],
      [13, 'Taller La Montaña', 589_000],
    ],
  },
  {
    name: 'facturas',
    define(table) {
      table.integer('folio').primary()
      table.integer('no_cliente').notNullable().index().references('clientes.no_cliente')
      table.string('fecha', 10).notNullable()
      table.bigint('total_centavos').notNullable()
      table.string('estado', 1).notNullable()
    },
    columns: ['folio', 'no_cliente', 'fecha', 'total_centavos', 'estado'],
    rows: [
      [101, 10, '28/01/2026', 84_550, 'P'],
      [104, 10, '03/03/2026', 124_500, 'A'],
      [105, 13, '17/03/2026', 109_000, 'A'],
      [108, 13, '02/04/2026', 9_900, 'C'],
    ],
  },
]
