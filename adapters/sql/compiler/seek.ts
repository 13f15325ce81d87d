/** The first rows of each listed parent, read from an index that has them in order, without ranking the others. */
import type { Knex } from 'knex'
import { type Column, isAggregate, type LocalFilter, type Select } from '../../../src/source/select.ts'
import { and, conjunctsOf } from '../../../src/values/filter.ts'
import { resolve } from '../../../src/values/operand.ts'
import type { StatementScope } from './scope.ts'
import { mark } from './template.ts'

export interface IndexSeek {
  /** The table of the parents' keys. */
  readonly parents: string
  /** Holds for the rows of one parent. */
  readonly condition: string
  /** The filter without the list of parents. */
  readonly rest: LocalFilter
}

const isSame = (a: Column, b: Column): boolean => a.table === b.table && a.name === b.name && a.type === b.type

export function seekOf(scope: StatementScope, { per = [], order = [], where, limit }: Select): IndexSeek | undefined {
  const { parents } = scope.dialect
  const [key] = per
  const first = order[0]?.by
  if (!parents || !limit || !key || per.length > 1 || !first || isAggregate(first) || first.table !== key.table)
    return undefined
  const served = key.table.info.indexes.some(({ columns }) => columns[0] === key.name && columns[1] === first.name)
  const { equal, lookup, span } = scope.codec(key)
  const conjuncts = conjunctsOf(where)
  const list = conjuncts.find((part) => part.kind === 'in' && !part.negated && isSame(part.ref, key))
  if (!served || !equal || lookup || span || list?.kind !== 'in') return undefined
  return {
    parents: scope.template.add({
      shown: `(${mark}, …) as parent`,
      fill(params, draft) {
        const places = [...new Set(resolve(list.operand, params))].map((value) =>
          value === null ? undefined : equal.place(value),
        )
        return parents(
          equal,
          places.flatMap((place) => (place?.side === 0 ? [place.parameter] : [])),
          draft,
        )
      },
    }),
    condition: `${equal.sql} = parent.key`,
    rest: and(conjuncts.filter((part) => part !== list)),
  }
}

export function soughtSql(
  scope: StatementScope,
  seek: IndexSeek,
  sorted: Knex.QueryBuilder,
  expressions: readonly string[],
  limit: string,
): string {
  const { knex } = scope.dialect
  const page =
    sorted
      .whereRaw(seek.condition)
      .select(knex.raw(expressions.join(', ')))
      .toSQL().sql + limit
  return knex.select(knex.raw('page.*')).fromRaw(`${seek.parents} cross join lateral (${page}) as page`).toSQL().sql
}
