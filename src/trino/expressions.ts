/** Prints expressions and aggregate calls in Trino's SQL. Each function's own spelling is in its declaration. */
import type { Expression, SqlArgument, TrinoSyntax, TypedSql } from '../expression/index.ts'
import type { AggregateCall } from '../planner/index.ts'
import type { Params, Typed, Value } from '../values/index.ts'
import { asDouble, castSql, sinceEpochSql } from './casts.ts'
import { assertComparable } from './conditions.ts'
import { cannotRun, checked, failSql, literalSql, sharing, sqlTypes, text } from './sql.ts'

/** `columnSql` may give a column in the type that its table has. `place` says in errors where the value comes from. */
export function expressionSql(
  root: Expression,
  columnSql: (ref: Typed) => TypedSql,
  params: Params,
  place: string,
): string {
  const syntax: TrinoSyntax = {
    types: sqlTypes,
    text,
    literal: literalSql,
    cast: (value, type) => castSql(value, type, place).sql,
    asDouble,
    sinceEpoch: sinceEpochSql,
    sharing,
    fail: failSql,
    checked: (sql, convert, reason) => checked(sql, convert, reason, place),
  }
  const argument = (node: Expression): SqlArgument => ({
    sql: print(node),
    type: node.type,
    uncast: node.kind === 'column' ? columnSql(node.ref) : undefined,
  })

  function print(node: Expression): string {
    switch (node.kind) {
      case 'column':
        return syntax.cast(columnSql(node.ref), node.type)
      case 'literal':
        return literalSql(node.type, node.value)
      case 'parameter':
        return literalSql(node.type, params[node.index] as Value)
      case 'cast':
        return syntax.cast(argument(node.input), node.type)
      case 'call':
        if (!node.fn.trino) throw cannotRun(`it has no exact equivalent of the function ${node.fn.name}`)
        return node.fn.trino(syntax, node.options, ...node.args.map(argument))
      case 'case': {
        const { input, branches, unmatched } = node
        const cases = branches
          .map(([when, then]) => `when ${literalSql(input.type, when)} then ${print(then)}`)
          .join(' ')
        return sharing(
          print(input),
          (v) => `if(${v} is not null, case ${v} ${cases} else ${failSql(v, unmatched, place)} end)`,
        )
      }
      case 'opaque':
        throw cannotRun(`a converter is written as a function (${place})`, 'a converter is written as a function')
    }
  }

  return print(root)
}

/** `names` are those of the call's attributes. */
export function aggregateSql({ fn, of, distinct }: AggregateCall, names: readonly string[]): string {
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
