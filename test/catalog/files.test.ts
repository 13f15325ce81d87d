import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { describe, expect, test, vi } from 'vitest'
import { loadCatalog } from '../../src/catalog/load.ts'
import { scratchFolder } from '../support/databases.ts'
import { refusal } from './support.ts'

const json = `{
  "name": "café 🌲",
  "sources": { "north": { "url": "sqlite:./north.db" } },
  "entities": {
    "item": {
      "key": ["id"],
      "fields": { "id": "int" },
      "from": { "source": "north", "table": "items" }
    }
  }
}
`
const yaml = `name: café 🌲
sources:
  north: { url: "sqlite:./north.db" }
entities:
  item:
    key: [id]
    fields:
      id: int
    from:
      source: north
      table: items
`
const texts = {
  ts: `import { defineFederation, type Tx } from 'entente-db'\nconst unused: Tx[] = []\nexport default defineFederation(${json})`,
  js: `module.exports = ${json}`,
  mjs: `import { defineFederation } from 'entente-db'\nexport default await defineFederation(${json})`,
  json: `// a comment\n${json.replace('"int"', '"int", /* another */')}`,
  yaml,
}
const savings = {
  'UTF-8': (text) => text,
  'UTF-8 with a mark and CRLF': (text) => `\uFEFF${text.replaceAll('\n', '\r\n')}`,
  'UTF-16 with a mark': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
  'big-endian UTF-16 without a mark': (text) => Buffer.from(text, 'utf16le').swap16(),
}

/** Writes the files into a folder where nothing is installed, and gives the first one's path. */
function saved(files, folder = scratchFolder()) {
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content)
  return join(folder, Object.keys(files)[0])
}

describe.each(Object.entries(texts))('a .%s file', (extension, text) => {
  const name = `federation.config.${extension}`

  test.each(Object.keys(savings))('loads from %s', async (saving) => {
    const folder = join(saved({ [name]: savings[saving](text) }), '..')
    const catalog = await loadCatalog(undefined, { folder })
    expect([catalog.name, catalog.folder, [...catalog.entities.keys()]]).toEqual(['café 🌲', folder, ['item']])
  })

  test('is read anew each time', async () => {
    const path = saved({ [name]: text })
    await loadCatalog(path)
    writeFileSync(path, text.replace('café', 'thé'))
    expect((await loadCatalog(path)).name).toBe('thé 🌲')
  })
})

test('the files that a program imports are read anew too', async () => {
  const path = saved({ 'a.ts': "export { default } from './b.ts'", 'b.ts': texts.ts })
  await loadCatalog(path)
  writeFileSync(join(path, '../b.ts'), texts.ts.replace('café', 'thé'))
  expect((await loadCatalog(path)).name).toBe('thé 🌲')
})

test.each([
  ['a.json', json.replace('"int"', '"itn"'), 'a.json, line 7: entities.item.fields.id: unknown type "itn"'],
  ['a.json', json.replace('["id"],', '["id"]'), 'a.json, line 7: this is not JSON: comma expected'],
  [
    'a.json',
    json.replace('"name"', '“name”'),
    'line 2: this is not JSON: invalid symbol; text goes in straight double quotes',
  ],
  ['a.json', json.replace('"id": "int"', '"id": "int", "id": "uuid"'), 'line 7: the key "id" is given twice'],
  ['a.json', Buffer.from(json, 'latin1'), 'a.json, line 2: this is not UTF-8 text'],
  ['a.yaml', yaml.replace('table', 'tabel'), 'a.yaml, line 11: entities.item.from.tabel: unknown key'],
  ['a.yaml', yaml.replace('      id', '\tid'), 'a.yaml, line 8: this is not YAML: Tabs'],
  ['a.yaml', '\n', 'a.yaml: is empty'],
  ['a.ts', '\nexport default {,}', 'a.ts, line 2: '],
  ['a.ts', '\n\nexport default missing()', 'a.ts: missing is not defined'],
  ['a.ts', 'export const federation = {}', 'exports no federation'],
  ['a.toml', 'name = "a"', 'a federation file ends in one of'],
])('a wrong %s gets its line and cause (%#)', async (name, content, message) => {
  expect(await refusal(saved({ [name]: content }))).toContain(message)
})

test('a missing file is named', async () => {
  expect(await refusal(join(scratchFolder(), 'absent.ts'))).toContain('absent.ts: there is no such file')
  expect(await refusal(scratchFolder())).toContain('there is no federation.config.ts')
})

test('long numbers and codes with leading zeros stay as they are written', async () => {
  const columns = '      columns: { id: { codes: { 01: 1, 1.0: 2 } }, big: big }\n'
  const paths = [
    saved({
      'a.yaml': yaml.replace('id: int', 'id: int\n      big: { type: bigint, default: 9007199254740993 }') + columns,
    }),
    saved({ 'a.json': json.replace('"int"', '"int", "big": { "type": "bigint", "default": 9007199254740993 }') }),
  ]
  const items = await Promise.all(paths.map(async (path) => (await loadCatalog(path)).entities.get('item')))
  expect(items.map(({ fields }) => fields.get('big').default)).toEqual(['9007199254740993', '9007199254740993'])
  const codes = items[0].from.mappings.get(items[0].key[0])
  expect([codes.read(['01']), codes.read(['1.0'])]).toEqual([1, 2])
})

test('variables come from the environment, then from the .env beside the file', async () => {
  vi.stubEnv('ENTENTE_TEST_HOST', 'near')
  const path = saved({
    'a.json': json.replace('sqlite:./north.db', 'mysql://app:${ENTENTE_TEST_PASSWORD}@${ENTENTE_TEST_HOST}/db'),
    '.env': savings['UTF-16 with a mark'](
      "# secrets\r\nexport ENTENTE_TEST_PASSWORD='p@ss#$&'\r\nENTENTE_TEST_HOST=far\r\n",
    ),
  })
  expect((await loadCatalog(path)).sources.get('north').url).toBe('mysql://app:p%40ss%23%24%26@near/db')
  expect(process.env.ENTENTE_TEST_PASSWORD).toBeUndefined()
})

test('rows and filters are typed from the config, and wrong names do not compile', async () => {
  const project = new URL('types', import.meta.url).pathname
  const { stdout } = await promisify(execFile)('npx', ['tsc', '-p', project]).catch((failure) => failure)
  expect(stdout).toBe('')
})
