/**
 * Runs a scan's statement: in one fetch if its rows are known or expected to be few, and otherwise through a cursor. A
 * scan has several statements, compiled on first use, because each key filter may have many keys, one, or none.
 */
import { type Attr, placeOf, type Scan, type ScanKeys, selectOf } from '../../planner/index.ts'
import { must } from '../../runtime/index.ts'
import {
  type Column,
  identifies,
  isAggregate,
  type LocalFilter,
  pinnedBy,
  type Select,
  type Source,
  type Statement,
} from '../../source/index.ts'
import {
  always,
  and,
  boundKeys,
  type Condition,
  conditionTest,
  filterTest,
  type JoinKey,
  leavesOf,
  literal,
  type Params,
  placed,
  type Row,
  type RowTest,
  resolve,
  type Value,
  withKeys,
} from '../../values/index.ts'
import { expectedRowsMax, fetchedRowsMax } from '../bounds.ts'
import type { Execution } from '../execution.ts'
import type { Operator, OperatorBuilder, RowSink } from './operator.ts'

export function scanOperator(scan: Scan, builder: OperatorBuilder): Operator {
  const { observer, onMisestimate } = builder
  const forms = new ScanStatements(scan, builder.source(scan.source))
  const admitted = scan.keys.map((keys) => admission(scan, keys))
  const places = selectOf(scan).output.map((output) => {
    const column = isAggregate(output) ? output.column : output
    return column && placeOf(scan.source, column.table.info.name, [column])
  })
  let large = !forms.alwaysBounded && builder.expectedRows(scan) > expectedRowsMax

  function received(rows: Row[]): Row[] {
    observer?.fetched(rows.length)
    for (const row of rows) {
      for (let index = 0; index < row.length; index++) {
        const cell = row[index]
        if (typeof cell === 'object' && cell !== null) row[index] = placed(cell, places[index])
      }
    }
    return rows
  }

  async function execute(run: Execution, given: Params, sink: RowSink): Promise<void> {
    run.check()
    let params = given
    const counts: (number | undefined)[] = []
    for (const [index, { set }] of scan.keys.entries()) {
      const admits = admitted[index]
      const keys = admits ? boundKeys(given, set)?.filter(admits) : boundKeys(given, set)
      if (keys?.length === 0) return
      if (keys && admits) params = withKeys(params, set, keys)
      counts.push(keys?.length)
    }
    const form = forms.of(counts)
    const bounded = form.rowsMax(params, counts) <= fetchedRowsMax
    const opening = run.context.reader(scan.source)
    const reader = opening instanceof Promise ? await opening : opening
    const statement = bounded ? form.statement : !large && form.capped()
    if (statement) {
      observer?.statement(statement.text)
      const rows = received(await reader.read(statement, params, run.context.signal))
      if (bounded || rows.length <= fetchedRowsMax) return sink(rows)
      large = true
      onMisestimate(scan.source, scan.select.from.info)
    }
    observer?.statement(form.statement.text)
    for await (const rows of reader.stream(form.statement, params, run.context.signal)) {
      run.check()
      await sink(received(rows))
    }
  }

  return { layout: scan.output, run: execute }
}

/** Tests whether the fragment can hold a row with a key; `undefined` if its predicate does not mention the key. */
function admission({ holds }: Scan, { refs }: ScanKeys): RowTest<JoinKey> | undefined {
  if (!leavesOf<Condition<Attr>>(holds).some(({ ref }) => refs.includes(ref))) return undefined
  return filterTest(holds, (condition: Condition<Attr>): RowTest<JoinKey> => {
    const index = refs.indexOf(condition.ref)
    if (index < 0) return () => true
    const test = conditionTest(condition, [])
    return refs.length === 1 ? (key) => test(key as Value) : (key) => test((key as readonly Value[])[index] ?? null)
  })
}

/** For each key filter, the number of keys that it has in this run, if it has any. */
type Counts = readonly (number | undefined)[]

export interface ScanStatement {
  readonly statement: Statement
  /** The most rows that it can yield, whatever the tables hold. */
  rowsMax(params: Params, counts: Counts): number
  /** The statement with a limit just past what may be fetched in one piece, if it can take one. */
  capped(): Statement | undefined
}

class ScanStatements {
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

/** With a single parent key, a limit for each parent becomes a plain limit, which an index can serve. */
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
