import { expect, test } from 'vitest'
import { compileExpression, compileInverse } from '../../src/expression/evaluate.ts'
import { callTo, columnRef, columnsRead, literalOf, substituteColumns } from '../../src/expression/expression.ts'
import { testNull } from '../../src/expression/functions/nulls.ts'
import { addition, linear } from '../../src/expression/functions/numbers.ts'
import { trimEnd } from '../../src/expression/functions/text.ts'
import { linearityOf, monotonicityOf, translateCondition } from '../../src/expression/properties.ts'
import { whereText } from '../../src/planner/plan/describe.ts'
import { expressionSql } from '../../src/trino/expressions.ts'
import { literal } from '../../src/values/filter.ts'

const [x, y] = ['x', 'y'].map((name) => ({ name, type: 'numeric' }))
const scaled = (input, factor, offset) => callTo(linear, [input], { factor, offset })
const inTrino = (expression, params = []) =>
  expressionSql(expression, ({ name, type }) => ({ sql: name, type }), params, 'here')

test('the properties of nested calls are derived from those of each function', () => {
  const nested = scaled(scaled(columnRef(x), '-2', '1'), '-0.5', '3')
  expect(compileExpression(nested, [y, x])(['0', '4'])).toBe('6.5')
  expect([monotonicityOf(nested.args[0]), monotonicityOf(nested)]).toEqual(['reversed', 'same'])
  expect(linearityOf(nested)).toEqual({ factor: '1', offset: '2.5' })

  const row = []
  expect([compileInverse(nested, [x])('6.5', [null], row), row]).toEqual([true, ['4']])
  const { filter, exact } = translateCondition(nested, { kind: 'compare', ref: y, op: 'gt', operand: literal('6.5') })
  expect([whereText(filter), exact]).toEqual(['x > "4"', true])
})

test('a function that declares no property or spelling is only evaluated', () => {
  const sum = callTo(addition, [columnRef(x), { kind: 'parameter', type: 'numeric', index: 0 }], {})
  const evaluate = compileExpression(sum, [x])
  expect([evaluate(['0.1'], ['0.2']), evaluate([null], ['0.2'])]).toEqual(['0.3', null])
  expect([monotonicityOf(sum), linearityOf(sum), compileInverse(sum, [x])]).toEqual(['none', undefined, undefined])
  expect(translateCondition(sum, { kind: 'null', ref: y, negated: true }).exact).toBe(false)
  expect(() => inTrino(sum, ['0.2'])).toThrow('no exact equivalent of the function add')
})

test('a case chooses among expressions, also after its columns are replaced', () => {
  const branches = [
    [true, { kind: 'parameter', type: 'numeric', index: 0 }],
    [false, scaled(columnRef(x), '2', '0')],
  ]
  const input = callTo(testNull, [columnRef(x)], {})
  const onY = substituteColumns({ kind: 'case', type: 'numeric', input, branches, unmatched: 'is odd' }, () =>
    columnRef(y),
  )
  const evaluate = compileExpression(onY, [y])
  expect([columnsRead(onY), evaluate([null], ['7']), evaluate(['4'], ['7'])]).toEqual([[y], '7', '8'])
  expect(inTrino(onY, ['7'])).toContain("when true then decimal '7' when false then (y * decimal '2')")
})

test('a tree that is not well typed cannot be built', () => {
  const broken = expect.objectContaining({ code: 'INTERNAL' })
  expect(() => callTo(trimEnd, [columnRef(x)], {})).toThrow(broken)
  expect(() => substituteColumns(columnRef(x), () => literalOf('string', 'a'))).toThrow(broken)
})
