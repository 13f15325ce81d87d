/** The operators that handle one row at a time, those that have no input, and the one that takes locks. */
import type { Field } from '../../catalog/index.ts'
import { compileExpression } from '../../expression/index.ts'
import type { Attr, Empty, GivenRows, InTuples, Physical, PhysicalLeaf, ValueList } from '../../planner/index.ts'
import {
  always,
  and,
  bind,
  boundKeys,
  type Condition,
  conditionTest,
  equals,
  type Filter,
  filterTest,
  keyOf,
  mapLeaves,
  or,
  type Params,
  placed,
  type Row,
  type RowFilter,
  type RowTest,
  resolve,
} from '../../values/index.ts'
import { joinKey, type Operator, type OperatorBuilder, positionOf, positionsOf } from './operator.ts'

export function emptyOperator({ output, error }: Empty): Operator {
  return { layout: output, run: () => (error ? Promise.reject(error) : Promise.resolve()) }
}

export function givenOperator({ output }: GivenRows): Operator {
  return {
    layout: output,
    run: async ({ context }, _, sink) =>
      sink((context.given ?? []).map((row) => output.map(({ name }) => row[name] ?? null))),
  }
}

export function listOperator({ attr, operand }: ValueList): Operator {
  return { layout: [attr], run: async (_, params, sink) => sink(resolve(operand, params).map((value) => [value])) }
}

export function projectOperator(plan: Physical<'project'>, builder: OperatorBuilder): Operator {
  const input = builder.input(plan.input)
  const evaluate = compileExpression(plan.expression, input.layout)
  const { place } = plan
  const extend = (rows: Row[], params: Params): Row[] => {
    for (const row of rows) row.push(placed(evaluate(row, params), place))
    return rows
  }
  return {
    layout: [...input.layout, plan.attr],
    run: (run, params, sink) => input.run(run, params, (rows) => sink(extend(rows, params))),
  }
}

export function filterOperator(plan: Physical<'filter'>, builder: OperatorBuilder): Operator {
  const input = builder.input(plan.input)
  return {
    layout: input.layout,
    run(run, params, sink) {
      let test: RowTest<Row> | undefined
      return input.run(run, params, (rows) => {
        test ??= testOf(plan.where, input.layout, params)
        return sink(rows.filter(test))
      })
    },
  }
}

function testOf(where: Filter<PhysicalLeaf>, layout: readonly Attr[], params: Params): RowTest<Row> {
  const ofCells = (leaf: Condition<Attr> | InTuples): RowTest<Row> => {
    if (leaf.kind === 'tuples') {
      const [keys, read] = [new Set(resolve(leaf.operand, params).map(keyOf)), joinKey(positionsOf(layout, leaf.refs))]
      return (row) => keys.has(read(row))
    }
    const [test, index] = [conditionTest(leaf, params), positionOf(layout, leaf.ref)]
    return (row) => test(row[index] ?? null)
  }
  return filterTest(where, (leaf: PhysicalLeaf) => {
    if (leaf.kind !== 'keys') return ofCells(leaf)
    return boundKeys(params, leaf.set) ? filterTest(leaf.test, ofCells) : () => true
  })
}

export function lockOperator({ input: rows, use, where }: Physical<'lock'>, builder: OperatorBuilder): Operator {
  const input = builder.input(rows)
  const fields = new Map([...use.attrs].map(([field, attr]) => [attr, field]))

  function onFields(leaf: Condition<Attr> | InTuples, params: Params): RowFilter<Field> {
    const restated = (condition: Condition<Attr>): RowFilter<Field> => {
      const ref = fields.get(condition.ref)
      return ref ? bind<Field>({ ...condition, ref }, params) : always
    }
    if (leaf.kind !== 'tuples') return restated(leaf)
    const tuples = resolve(leaf.operand, params)
    return or(tuples.map((tuple) => and(leaf.refs.map((ref, index) => restated(equals(ref, tuple[index] ?? null))))))
  }

  const announced = (params: Params): RowFilter<Field> =>
    mapLeaves(where, (leaf: PhysicalLeaf): RowFilter<Field> => {
      if (leaf.kind !== 'keys') return onFields(leaf, params)
      return boundKeys(params, leaf.set)
        ? mapLeaves(leaf.test, (test: Condition<Attr> | InTuples) => onFields(test, params))
        : always
    })

  return {
    layout: input.layout,
    async run(run, params, sink) {
      run.check()
      await run.context.announce?.(use.entity, announced(params))
      return input.run(run, params, sink)
    },
  }
}
