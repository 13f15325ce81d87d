/**
 * The names that users' programs depend on. A release may add to these files, but never take from them. The keys of
 * the federation file are held in the same way by docs/federation.schema.json.
 */
import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { createProgram } from '../../src/cli/program.ts'
import { errorCodes } from '../../src/runtime/errors.ts'
import { serve } from '../../src/server/serve.ts'
import { typeNames } from '../../src/values/types.ts'
import { built } from '../support/built.ts'
import { commandsOf } from '../support/command.ts'
import { atEnd, createDatabase } from '../support/databases.ts'
import { open } from '../support/federation.ts'

const { url, sql } = await createDatabase('sqlite')
await sql('create table owner (id int primary key); create table owner_copy (id int primary key)')
const tableOf = (table) => ({ source: 'db', table })
const federation = await open({
  sources: { db: { url } },
  entities: {
    owner: {
      key: ['id'],
      fields: { id: 'int' },
      from: { replicas: [tableOf('owner'), tableOf('owner_copy')] },
      relations: { things: { many: 'thing', on: { id: 'int' } } },
    },
    thing: {
      key: ['int'],
      fields: Object.fromEntries(typeNames.map((type) => [type, type])),
      from: tableOf('thing'),
      relations: { owner: { one: 'owner', on: { int: 'id' } } },
    },
  },
})

/** Types too, so it reads the declarations. */
function exportsOf(path) {
  const text = readFileSync(built(path.replace(/\.js$/, '.d.ts')), 'utf8')
  expect(text, 'a star would export whatever is added to its module').not.toMatch(/^export (type )?\*/m)
  const listed = [...text.matchAll(/^export (?:type )?\{(.*?)\}/gms)].flatMap(([, list]) => list.match(/\w+(?=,| ?$)/g))
  const declared = [...text.matchAll(/^export (?:declare )?\w+ (\w+)/gm)].map(([, name]) => name)
  return [...listed, ...declared]
}

function signatureOf([path, { registeredArguments, options }]) {
  const args = registeredArguments.map((arg) => (arg.required ? `<${arg.name()}>` : `[${arg.name()}]`))
  return [[path, ...args].join(' '), ...options.map(({ flags }) => `${path} ${flags}`)]
}

async function served() {
  const server = await serve(federation.handler, { port: 0 })
  atEnd(() => server.close())
  const routes = []
  for (const path of ['/graphql?query={__typename}', '/console', '/healthz', '/readyz', '/metrics']) {
    routes.push(`${path} ${(await fetch(server.url + path)).status}`)
  }
  const metrics = (await (await fetch(`${server.url}/metrics`)).text()).match(/(?<=^# TYPE )entente_.*/gm)
  return { routes, metrics }
}

test('the exports, calls, commands, routes, metrics and error codes are the published ones', async () => {
  const { exports } = JSON.parse(readFileSync(built('package.json'), 'utf8'))
  const entryPoints = Object.entries(exports).filter(([, path]) => path.endsWith('.js'))
  const sections = {
    ...Object.fromEntries(entryPoints.map(([name, path]) => [`entente-db${name.slice(1)}`, exportsOf(path)])),
    federation: Object.keys(federation).filter((name) => name !== 'data'),
    tx: await federation.transaction((tx) => Object.keys(tx)),
    commands: commandsOf(createProgram()).flatMap(signatureOf),
    ...(await served()),
    'error codes': errorCodes,
  }
  const text = Object.entries(sections).map(([title, names]) => `${[title, ...names.toSorted()].join('\n  ')}\n`)
  await expect(text.join('\n')).toMatchFileSnapshot('golden/names.txt')
})

test('the GraphQL names are the published ones', () =>
  expect(`${federation.internals.service.sdl()}\n`).toMatchFileSnapshot('golden/schema.txt'))
