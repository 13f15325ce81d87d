/** What a plan computes of a row or of a group, in Trino's SQL. */
import type { AggregateCall, Attr, Formula } from '../planner/index.ts'
import { must } from '../runtime/index.ts'
import { asDouble, castSql, type TrinoValue } from './casts.ts'
import { assertComparable } from './conditions.ts'
import { mapped } from './conversions.ts'
import { digitsMax, failSql, literalSql, text } from './sql.ts'

export function formulaSql(formula: Formula, inputs: readonly TrinoValue[], { name, type }: Attr): string {
  const [first, second] = inputs.map(({ sql }) => sql)
  switch (formula.kind) {
    case 'constant':
      return literalSql(type, formula.value)
    case 'mapping':
      return mapped(formula.mapping, inputs, type, formula.place)
    case 'cast':
      return castSql(must(inputs[0]), type, name).sql
    case 'coalesce':
      return second ? `coalesce(${inputs.map(({ sql }) => sql).join(', ')})` : (first ?? literalSql(type, null))
    case 'count':
      return second ? `if(${second} is not null, coalesce(${first}, 0))` : `coalesce(${first}, 0)`
    case 'single':
      return `if(${first} > 1, fail(concat(${text(`${formula.problem}: `)}, cast(${first} as varchar))), true)`
    case 'average':
      return averageSql(must(inputs[0]), must(second))
    case 'crosswalk': {
      const reason = `is not in the crosswalk ${must(formula.mapping.crosswalk).from.name}`
      return `if(${first} is not null, coalesce(${second}, ${failSql(must(first), reason, formula.place)}))`
    }
  }
}

/** Dividing in decimals rounds only once, as Entente does, and the more digits the sum leaves room for, the better. */
function averageSql(sum: TrinoValue, count: string): string {
  const divisor = `nullif(${count}, 0)`
  if (sum.type === 'float') return `(${sum.sql} / ${divisor})`
  const inDecimals = (scale: number): string =>
    asDouble(`try_cast(${sum.sql} as decimal(${digitsMax}, ${scale})) / ${divisor}`)
  return `coalesce(${inDecimals(32)}, ${inDecimals(18)}, ${asDouble(sum.sql)} / ${divisor})`
}

/** `names` are those of the fold's attributes. */
export function foldSql({ fn, of, distinct }: AggregateCall, names: readonly string[]): string {
  const [first] = names
  if (fn === 'any') return `any_value(${first})`
  if (fn !== 'count' || distinct) of.forEach(assertComparable)
  // As decimals, the sum of 64-bit numbers cannot overflow.
  if (fn === 'sum' && of[0]?.type === 'bigint') return `sum(cast(${first} as decimal(19)))`
  if (fn !== 'count') return `${fn}(${first})`
  if (names.length <= 1) return `count(${distinct && first ? 'distinct ' : ''}${first ?? '*'})`
  const complete = names.map((name) => `${name} is not null`).join(' and ')
  return distinct ? `count(distinct if(${complete}, row(${names.join(', ')})))` : `count_if(${complete})`
}
