import { expect, test } from 'vitest'
import { renderData } from '../../src/cli/print.ts'

const cellsIn = (rows) =>
  renderData({ rows })
    .split('\n')
    .filter((_, line) => line !== 0 && line !== 2)
    .map((line) => line.split(/ +/))

test('a related row that is missing is null in the columns of its fields', () => {
  expect(cellsIn([{ agent: null }, { agent: { id: 1 } }])).toEqual([['agent.id'], ['null'], ['1']])
})

test('a JSON value is shown although another row has an object in its place', () => {
  expect(cellsIn([{ note: 5 }, { note: { size: 1 } }])).toEqual([
    ['note', 'note.size'],
    ['5', 'null'],
    ['null', '1'],
  ])
})

test('a list that is not of rows is shown whole', () => {
  expect(renderData({ ids: [1, 2], mixed: [{ a: 1 }, 2], none: [] })).toBe(
    'ids: [1,2]\n\nmixed: [{"a":1},2]\n\nnone: no rows',
  )
})
