/** The statements of one scan. They differ in their key filters: each has many keys, just one, or is left out. */
import { boundKeys } from '../../planner/plan/keys.ts'
import type { Scan, ScanKeys } from '../../planner/plan/plan.ts'
import { selectOf } from '../../planner/plan/scan.ts'
import { must } from '../../runtime/errors.ts'
import type { Column, LocalFilter, Select, Statement } from '../../source/select.ts'
import type { Source } from '../../source/source.ts'
import { identifies, pinnedBy } from '../../source/uniqueness.ts'
import { always, and } from '../../values/filter.ts'
import { literal, type Params, resolve } from '../../values/operand.ts'
import type { Value } from '../../values/types.ts'
import { fetchedRowsMax } from '../bounds.ts'

/** For each key filter, the number of keys that it has in this run, if it has any. */
type Counts = readonly (number | undefined)[]

export interface ScanStatement {
  readonly statement: Statement
  /** The most rows that it can yield, whatever the tables hold. */
  rowsMax(params: Params, counts: Counts): number
  /** The statement with a limit just past what may be fetched in one piece, if it can take one. */
  capped(): Statement | undefined
}

export class ScanStatements {
  readonly #scan: Scan
  readonly #source: Source
  readonly #forms = new Map<number, ScanStatement>()

  constructor(scan: Scan, source: Source) {
    this.#scan = scan
    this.#source = source
  }

  /** It yields one row at most, so nothing needs to be known of its table's size. */
  get alwaysBounded(): boolean {
    const { select } = this.#scan
    return select.groupBy?.length === 0 || identifies(select, pinnedBy(select.where))
  }

  of(counts: Counts): ScanStatement {
    let code = 0
    for (const count of counts) code = 3 * code + Math.min(count ?? 0, 2)
    const form = this.#forms.get(code) ?? this.#compile(counts)
    this.#forms.set(code, form)
    return form
  }

  #compile(counts: Counts): ScanStatement {
    const scan = this.#scan
    const lists = scan.keys.map(({ where }, index) => (counts[index] ? where : always))
    const singles = lists.map((list, index) =>
      counts[index] === 1 ? (this.#equality(must(scan.keys[index])) ?? list) : list,
    )
    const statement = must(
      this.#source.compile(withoutNeedlessPer(selectOf(scan, singles))) ?? this.#source.compile(selectOf(scan, lists)),
      `a statement for ${scan.select.from.info.name.table}`,
    )
    const { select } = statement
    let capped: { readonly statement: Statement | undefined } | undefined
    return {
      statement,
      rowsMax: boundOf(select, scan.keys),
      capped: () => {
        capped ??= {
          statement:
            select.per || select.limit
              ? undefined
              : this.#source.compile({ ...select, limit: literal(fetchedRowsMax + 1) }),
        }
        return capped.statement
      },
    }
  }

  #equality({ set, columns }: ScanKeys): LocalFilter | undefined {
    const tests = columns?.map((ref, index): LocalFilter => {
      const compute = (params: Params): Value => {
        const key = boundKeys(params, set)?.[0] ?? null
        return typeof key === 'object' ? (key?.[index] ?? null) : key
      }
      return { kind: 'compare', ref, op: 'eq', operand: { kind: 'derived', compute } }
    })
    return tests && this.#source.grade(and(tests)) === 'exact' ? and(tests) : undefined
  }
}

/** The first rows of one parent are a plain limit, which an index can serve. */
function withoutNeedlessPer(select: Select): Select {
  const pinned = pinnedBy(select.where)
  return select.per?.every((column) => pinned.includes(column)) ? { ...select, per: undefined } : select
}

function boundOf(select: Select, keys: readonly ScanKeys[]): ScanStatement['rowsMax'] {
  const { groupBy, limit, per } = select
  const pinned = pinnedBy(select.where)
  if (groupBy?.length === 0 || identifies(select, pinned)) return () => 1
  const within = (wanted: readonly Column[] | undefined, columns: readonly Column[]): boolean =>
    wanted?.every((column) => columns.includes(column)) ?? false
  const rowsForEachKey = keys.map(({ columns }) => {
    if (!columns) return undefined
    if (identifies(select, [...pinned, ...columns]) || within(groupBy, columns)) return literal(1)
    return within(per, columns) ? limit : undefined
  })
  return (params, counts) => {
    let most = limit && !per ? resolve(limit, params) : Infinity
    rowsForEachKey.forEach((each, index) => {
      const count = counts[index]
      if (each && count) most = Math.min(most, count * resolve(each, params))
    })
    return most
  }
}
