import { spawnSync } from 'node:child_process'
import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { scratchFolder } from './databases.ts'

function check(files) {
  const root = scratchFolder()
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true })
    writeFileSync(join(root, name), text)
  }
  const { status, stdout } = spawnSync(process.execPath, ['--import=tsx', '.ci/layers.ts', root], { encoding: 'utf8' })
  return { status, lines: stdout.trim().split('\n').sort() }
}

const lawful = {
  'src/planner/a.ts': "import { b } from '../values/index.ts'",
  'adapters/sql/a.ts': "export * from '../../src/source/index.ts'",
}

test('imports of earlier layers pass the layer check', () => {
  expect(check(lawful)).toEqual({ status: 0, lines: ['2 modules keep to their layers'] })
})

test('every form of import of a later layer fails it, and so does an unlisted folder', () => {
  const { status, lines } = check({
    ...lawful,
    'src/values/types.ts': "import type {\n  A,\n} from '../planner/a.ts'",
    'src/source/lazy.ts': "await import('../../adapters/sql/a.ts')",
    'src/query/bare.ts': "import '../index.ts'",
    'src/extra/a.ts': '',
  })
  expect(status).toBe(1)
  expect(lines.map((line) => line.split(' ')[0])).toEqual([
    'src/extra/a.ts',
    'src/query/bare.ts',
    'src/source/lazy.ts',
    'src/values/types.ts',
  ])
})

test('an import fails it if it skips the entry point, or follows an edge that is not listed', () => {
  const { status, lines } = check({
    ...lawful,
    'src/query/deep.ts': "import { b } from '../values/b.ts'",
    'src/query/lazy.ts': "await import('../values/b.ts')",
    'src/commit/a.ts': "import { a } from '../planner/index.ts'",
    'adapters/mysql/a.ts': "import { a } from '../postgres/index.ts'",
  })
  expect(status).toBe(1)
  expect(lines).toEqual([
    'adapters/mysql/a.ts imports adapters/postgres/index.ts, which adapters/mysql may not use',
    'src/commit/a.ts imports src/planner/index.ts, which src/commit may not use',
    'src/query/deep.ts imports src/values/b.ts, not its index.ts',
  ])
})

test('a name that is exported twice fails it, unless two engines implement the same function', () => {
  const { status, lines } = check({
    'src/planner/a.ts': 'export interface Plan {}\nexport const cost = 1',
    'src/commit/a.ts': 'export type Plan = {}\nexport async function cost() {}',
    'adapters/mysql/a.ts': 'export function describe() {}\nexport class Driver {}',
    'adapters/postgres/a.ts': 'export function describe() {}\nexport class Driver {}',
  })
  expect(status).toBe(1)
  expect(lines).toEqual([
    'adapters/postgres/a.ts exports Driver, and so does adapters/mysql/a.ts',
    'src/planner/a.ts exports Plan, and so does src/commit/a.ts',
    'src/planner/a.ts exports cost, and so does src/commit/a.ts',
  ])
})
