/** Runs one statement: in one piece where its rows are known or expected to be few, else through a cursor. */
import { boundKeys, type JoinKey, withKeys } from '../../planner/plan/keys.ts'
import { placed, placeOf } from '../../planner/plan/places.ts'
import type { Attr, Scan, ScanKeys } from '../../planner/plan/plan.ts'
import { selectOf } from '../../planner/plan/scan.ts'
import { isAggregate } from '../../source/select.ts'
import { conditionTest, filterTest, type RowTest } from '../../values/evaluate.ts'
import { type Condition, leavesOf } from '../../values/filter.ts'
import type { Params } from '../../values/operand.ts'
import type { Row, Value } from '../../values/types.ts'
import { expectedRowsMax, fetchedRowsMax } from '../bounds.ts'
import type { Execution } from '../execution.ts'
import type { Operator, OperatorBuilder, RowSink } from './operator.ts'
import { ScanStatements } from './statements.ts'

export function scanOperator(scan: Scan, builder: OperatorBuilder): Operator {
  const { observer, surprised } = builder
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
      surprised(scan.source, scan.select.from.info)
    }
    observer?.statement(form.statement.text)
    for await (const rows of reader.stream(form.statement, params, run.context.signal)) {
      run.check()
      await sink(received(rows))
    }
  }

  return { layout: scan.output, run: execute }
}

/** Whether the fragment can hold a row with this key; nothing if its predicate does not speak of the key. */
function admission({ holds }: Scan, { refs }: ScanKeys): RowTest<JoinKey> | undefined {
  if (!leavesOf<Condition<Attr>>(holds).some(({ ref }) => refs.includes(ref))) return undefined
  return filterTest(holds, (condition: Condition<Attr>): RowTest<JoinKey> => {
    const index = refs.indexOf(condition.ref)
    if (index < 0) return () => true
    const test = conditionTest(condition, [])
    return refs.length === 1 ? (key) => test(key as Value) : (key) => test((key as readonly Value[])[index] ?? null)
  })
}
