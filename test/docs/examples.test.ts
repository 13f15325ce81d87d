/** Runs the manual's examples as a reader would: with the built package, in a folder of their own. */
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test, vi } from 'vitest'
import { loadCatalog } from '../../src/catalog/load.ts'
import { createProgram } from '../../src/cli/program.ts'
import { duringDemo } from '../package/demo.ts'
import { complaintsAbout, projectWithPackage, shell, succeed, tool } from '../package/install.ts'
import { checkout } from '../support/built.ts'
import { commandsOf } from '../support/command.ts'

// Each test starts several processes in turn.
vi.setConfig({ testTimeout: 180_000 })

const read = (page) => readFileSync(join(checkout, page), 'utf8')

/** `file` is the name under which the text before a block says to save it. */
const blocksOf = (page) =>
  [...read(page).matchAll(/(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```$/gms)].map(([, file, language, code]) => ({
    file,
    language,
    code,
  }))

const codeIn = (page, wanted) => blocksOf(page).flatMap(({ language, code }) => (language === wanted ? code : []))

/** An engine's version changes the width of its column. */
const loosely = (text) =>
  text
    .replace(/\d+\.\d+\.\d+/g, 'version')
    .replace(/([ ─])\1+/g, '$1')
    .trim()

async function runProgram(folder, code) {
  writeFileSync(join(folder, 'program.ts'), code)
  expect(await complaintsAbout(folder, 'program.ts')).toEqual([])
  return succeed(folder, `'${tool('tsx')}' program.ts`)
}

test('each step of the tutorial prints what the page shows', async () => {
  const folder = projectWithPackage()
  let steps = 0
  for (const { file, language, code } of blocksOf('docs/tutorial.md')) {
    if (language === 'sh') continue
    if (language !== 'console') writeFileSync(join(folder, file), code)
    for (const [, line, shown] of code.matchAll(/^\$ (?:npx )?(.*)\n((?:(?!\$ ).*\n)*)/gm)) {
      const { code: exit, output } = await shell(folder, line)
      expect([line, loosely(output), exit]).toEqual([line, loosely(shown), /^[A-Z_]+: /.test(shown) ? 1 : 0])
      steps++
    }
  }
  expect(steps).toBe(read('docs/tutorial.md').match(/^\$ /gm).length)
})

test("the README's requests and program run against the demo, and its entity loads", async () => {
  const folder = projectWithPackage()
  const [entity, program] = codeIn('README.md', 'ts')
  const answers = await duringDemo(folder, (post) => Promise.all(codeIn('README.md', 'graphql').map(post)))
  expect(answers).toEqual([
    { data: { customer: [expect.anything(), expect.anything()] } },
    { data: { from: { balance: '2674.50' }, to: { balance: '1225.50' } } },
  ])

  await runProgram(folder, program)
  const written = await succeed(folder, "entente query '{ invoice_by_pk(id: 200) { customer { stage } } }' --json")
  expect(JSON.parse(written).data.invoice_by_pk).toEqual({ customer: { stage: 'active' } })

  const sources = "{ north: { url: 'postgres://localhost/north' }, south: { url: 'mysql://localhost/south' } }"
  writeFileSync(join(folder, 'entity.ts'), `export default { sources: ${sources}, entities: { ${entity} } }`)
  expect((await loadCatalog(join(folder, 'entity.ts'))).entities.get('customer').from.kind).toBe('union')
})

test("the library's page is one program, which compiles and runs", async () => {
  const folder = projectWithPackage()
  await duringDemo(folder, () => {})
  const printed = await runProgram(folder, codeIn('docs/library.md', 'ts').join('\n'))
  expect(printed).toMatch(/customer_by_pk: .*name: .*\} [1-9]\d* the rule no_overdraft of customer is broken/s)
})

test('every command has an example in its help, and a section that names its options', () => {
  const [preamble, ...sections] = read('docs/commands.md').split(/^## /m)
  const byName = new Map(sections.map((section) => [section.split('\n')[0], section]))
  expect([...byName.keys()].sort()).toEqual(
    createProgram()
      .commands.map((command) => command.name())
      .sort(),
  )
  for (const [path, command] of commandsOf(createProgram())) {
    let help = ''
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp()
    const text = preamble + byName.get(path.split(' ')[0])
    expect(help).toContain(`Example:\n  entente ${path}`)
    expect([path, help.match(/--[a-z-]+/g).filter((option) => !text.includes(option))]).toEqual([path, []])
  }
})

test('every file and folder that the manual names exists', () => {
  const pages = readdirSync(join(checkout, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'))
  const paths = pages.flatMap((page) => read(`docs/${page}`).match(/(?<=`)(?:src|adapters|test)\/[\w./-]+(?=`)/g) ?? [])
  expect(paths).toContain('src/commit/recovery/unfinished.ts')
  expect(paths.filter((path) => !existsSync(join(checkout, path)))).toEqual([])
})
