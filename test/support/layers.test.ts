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
  'src/planner/a.ts': "import { b } from '../values/b.ts'",
  'adapters/sql/a.ts': "export * from '../../src/source/b.ts'",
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
