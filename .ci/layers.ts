/**
 * Checks the structure of the source: the imports between layers, and that an exported name has one meaning.
 * Takes the project's folder, by default the current one.
 */
import { readdirSync, readFileSync } from 'node:fs'
import { join, posix, sep } from 'node:path'

/** Every layer above them may import these. */
const base = ['src/runtime', 'src/values', 'src/source']
const sqlEngines = ['adapters/postgres', 'adapters/mysql', 'adapters/sqlite']
const engines = [...sqlEngines, 'adapters/mongodb']
const above = (names: string): string[] => [...base, ...names.split(' ').map((name) => `src/${name}`)]

/** For each layer, those that it may import, through their `index.ts`. */
const allowedImports: Record<string, readonly string[]> = {
  'src/runtime': [],
  'src/values': ['src/runtime'],
  'src/source': ['src/runtime', 'src/values'],
  'adapters/sql': base,
  ...Object.fromEntries(engines.map((engine) => [engine, base])),
  'src/conformance': base,
  'src/observe': base,
  'src/expression': ['src/runtime', 'src/values'],
  'src/catalog': above('expression'),
  'src/query': above('catalog'),
  'src/planner': above('expression catalog query'),
  'src/executor': above('expression catalog query planner'),
  'src/trino': above('expression catalog query planner executor'),
  'src/concurrency': above('catalog'),
  'src/commit': above('catalog concurrency'),
  'src/storage': above('catalog query executor concurrency commit'),
  'src/constraints': above('catalog planner storage'),
  'src/dml': above('catalog query planner storage constraints'),
  'src/transaction': above('observe catalog query executor concurrency commit storage constraints dml'),
  'src/replication': above('catalog query executor concurrency commit storage dml transaction'),
  'src/cluster': above('catalog concurrency commit storage transaction replication'),
  'src/engine': [
    ...above('observe catalog query planner executor trino concurrency commit storage transaction replication cluster'),
    ...engines,
  ],
  'src/inspect': above('catalog planner executor commit storage transaction'),
  'src/graphql': above('observe catalog query executor commit dml transaction engine'),
  'src/admin': above('catalog planner executor commit cluster engine inspect graphql'),
  'src/console': [],
  'src/console/page': above('executor concurrency commit replication cluster inspect graphql admin'),
  'src/server': above('observe catalog query commit replication engine graphql admin console'),
  'src/federation': above('observe catalog query transaction cluster engine graphql server'),
  'src/cli': above('catalog executor trino commit replication engine inspect graphql admin server federation'),
  'src/index.ts': above('catalog graphql server federation'),
  'src/adapter.ts': base,
}

/** The imports that may name single files, as the importing path and the imported one start. */
const directImports: readonly (readonly [string, string])[] = [
  // A database's driver is loaded only where that database is used, so no `index.ts` exports what needs one.
  ['src/commit/log/postgres/', 'adapters/postgres/'],
  ['src/cluster/', 'src/commit/log/postgres/'],
  ['src/trino/catalogs.ts', 'adapters/postgres/url.ts'],
  ['src/trino/catalogs.ts', 'adapters/mysql/url.ts'],
  // Each SQL engine takes the shared parts that it needs. A SQLite thread would otherwise load them all.
  ...sqlEngines.map((engine) => [`${engine}/`, 'adapters/sql/'] as const),
  // The page runs in a browser, which has none of Node.js's modules.
  ['src/console/page/', 'src/runtime/'],
  ['src/console/page/', 'src/values/'],
  ['src/cli/commands/demo.ts', 'schemas/'],
]

/** Sibling folders that implement one interface, and so use the same names for their parts. */
const implementations = /^(adapters|src\/commit\/log)\/(?!sql\/)(\w+)\//

const root = process.argv[2] ?? '.'
const imports = /\b(?:from|import)\s*(\(?)\s*['"](\.\.?\/[^'"]+)['"]/g
const declarations = /^export (?:abstract |async )?(class|interface|type|function|const)\*? (\w+)/gm

const layerOf = (path: string): string | undefined =>
  Object.keys(allowedImports).findLast((layer) => path === layer || path.startsWith(`${layer}/`))

function* importFaults(file: string, text: string): Iterable<string> {
  const layer = layerOf(file)
  if (!layer) return yield `${file} is in no layer; add its folder to .ci/layers.ts`
  for (const [, isDynamic, specifier = ''] of text.matchAll(imports)) {
    const target = posix.join(posix.dirname(file), specifier)
    const targetLayer = layerOf(target) ?? target
    if (targetLayer === layer) continue
    if (directImports.some(([from, to]) => file.startsWith(from) && target.startsWith(to))) continue
    if (!allowedImports[layer]?.includes(targetLayer)) yield `${file} imports ${target}, which ${layer} may not use`
    // `import()` is there to load one part of a layer and not the rest.
    else if (!isDynamic && target !== `${targetLayer}/index.ts`) yield `${file} imports ${target}, not its index.ts`
  }
}

function* nameFaults(texts: ReadonlyMap<string, string>): Iterable<string> {
  const declaredIn = new Map<string, string>()
  for (const [file, text] of texts) {
    for (const [, kind, name = ''] of text.matchAll(declarations)) {
      const other = declaredIn.get(name) ?? file
      declaredIn.set(name, other)
      const [mine, theirs] = [implementations.exec(file), implementations.exec(other)]
      const isCounterpart = mine && theirs && mine[1] === theirs[1] && mine[2] !== theirs[2]
      if (other === file || (isCounterpart && (kind === 'function' || kind === 'const'))) continue
      yield `${file} exports ${name}, and so does ${other}`
    }
  }
}

const files = ['src', 'adapters'].flatMap((folder) =>
  readdirSync(join(root, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => posix.join(folder, ...name.split(sep))),
)
const texts = new Map(files.sort().map((file) => [file, readFileSync(join(root, file), 'utf8')]))
const faults = [...[...texts].flatMap(([file, text]) => [...importFaults(file, text)]), ...nameFaults(texts)]
console.log(faults.join('\n') || `${files.length} modules keep to their layers`)
process.exitCode = faults.length > 0 ? 1 : 0
