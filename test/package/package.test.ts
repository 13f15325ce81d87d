/** `PACKAGE_INSTALL=1` adds real installs of the last commit, which need a registry and take minutes. */
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { beforeAll, describe, expect, test } from 'vitest'
import { checkout } from '../support/built.ts'
import { scratchFolder } from '../support/databases.ts'
import { duringDemo } from './demo.ts'
import { complaintsAbout, emptyProject, projectWithPackage, succeed } from './install.ts'

const installMsMax = 20 * 60_000

async function install(what) {
  const folder = emptyProject()
  await succeed(folder, `npm install --no-audit --no-fund '${what}' @types/node@20`)
  return folder
}

async function fromPack() {
  const clone = scratchFolder()
  await succeed(clone, `git clone --quiet '${checkout}' . && npm ci --ignore-scripts --no-audit --no-fund`)
  const printed = await succeed(clone, 'npm pack --silent')
  return install(join(clone, printed.trim().split('\n').at(-1)))
}

const ways = {
  'laid out by hand': async () => projectWithPackage(),
  ...(process.env.PACKAGE_INSTALL && {
    'installed from npm pack': fromPack,
    'installed from a git URL': () => install(`git+${pathToFileURL(checkout)}`),
  }),
}

describe.each(Object.keys(ways))('the package, %s', (way) => {
  let folder
  beforeAll(async () => {
    folder = await ways[way]()
  }, installMsMax)

  test('serves the demo with its pages, and the sample passes the check', () =>
    duringDemo(folder, async (post, url) => {
      expect(await post('mutation { transfer(from: 10, to: 11, amount: 1) }')).toEqual({ data: { transfer: true } })
      const page = await fetch(url, { headers: { accept: 'text/html' } })
      expect(await page.text()).toContain('GraphiQL')
      expect(await (await fetch(new URL('console', url))).text()).toContain('Who waits for whom')
      expect(await succeed(folder, 'entente check --data --strict')).toContain('agrees with the schemas and the rows')
    }))

  test('is a library with three entry points', async () => {
    const program = `
      import { openFederation } from 'entente-db'
      import 'entente-db/adapter'
      import 'entente-db/conformance'
      const federation = await openFederation()
      console.log((await federation.transaction((tx) => tx.get('customer', { id: 11 }))).balance)
      await federation.close()`
    writeFileSync(join(folder, 'program.js'), program)
    expect(await succeed(folder, 'node program.js')).toBe('1201.00\n')
  })

  test('lets a module export what the compiler infers', async () => {
    const program = `
      import { openFederation } from 'entente-db'
      import config from './federation.config.ts'
      export const federation = await openFederation(config)
      export const some = (limit?: number) => federation.find('customer', { limit })
      export const one = () => federation.transaction((tx) => tx.get('customer', { id: 10 }))`
    writeFileSync(join(folder, 'exporting.ts'), program)
    expect(await complaintsAbout(folder, 'exporting.ts')).toEqual([])
  })

  test('makes a wrong field name a compile error', async () => {
    const lines = [
      "import { openFederation } from 'entente-db'",
      "import config from './federation.config.ts'",
      'await (await openFederation(config)).transaction(async (tx) => {',
      "  const [row] = await tx.find('customer', { where: { balance: { _gt: 1 } }, fields: ['name'] })",
      '  row.name.toUpperCase()',
      '  row.balance',
      "  await tx.find('customer', { where: { balanse: { _gt: 1 } } })",
      "  await tx.find('customer', { fields: ['nmae'] })",
      '})',
    ]
    writeFileSync(join(folder, 'typed.ts'), lines.join('\n'))
    expect(await complaintsAbout(folder, 'typed.ts')).toEqual([
      expect.stringMatching(/^typed.ts\(6,.*balance/),
      expect.stringMatching(/^typed.ts\(7,.*balanse/),
      expect.stringMatching(/^typed.ts\(8,.*nmae/),
    ])
  })
})
