/** Fails if a module imports one of a later layer. Takes the project's folder, by default the current one. */
import { readdirSync, readFileSync } from 'node:fs'
import { join, posix, sep } from 'node:path'

const layers = [
  'src/values',
  'src/source',
  'src/observe',
  'adapters',
  'src/conformance',
  'src/catalog',
  'src/query',
  'src/planner',
  'src/executor',
  'src/trino',
  'src/concurrency',
  'src/commit',
  'src/transaction',
  'src/copies',
  'src/cluster',
  'src/engine',
  'src/inspect',
  'src/graphql',
  'src/console',
  'src/server',
  'src/cli',
  'src/index.ts',
]

const root = process.argv[2] ?? '.'
const specifiers = /\b(?:from|import)\s*\(?\s*['"](\.\.?\/[^'"]+)['"]/g

const rankOf = (path: string): number => layers.findIndex((layer) => path === layer || path.startsWith(`${layer}/`))

function* faultsIn(file: string): Iterable<string> {
  const rank = rankOf(file)
  if (rank < 0) return yield `${file} is in no layer; add its folder to .ci/layers.ts`
  for (const [, specifier = ''] of readFileSync(join(root, file), 'utf8').matchAll(specifiers)) {
    const target = posix.join(posix.dirname(file), specifier)
    const targetRank = rankOf(target)
    if (targetRank > rank) yield `${file} imports ${target}, but ${layers[rank]} comes before ${layers[targetRank]}`
    if (target.startsWith('test/')) yield `${file} imports ${target}, which is not part of the package`
  }
}

const files = ['src', 'adapters'].flatMap((folder) =>
  readdirSync(join(root, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => posix.join(folder, ...name.split(sep))),
)
const faults = files.flatMap((file) => [...faultsIn(file)])
console.log(faults.join('\n') || `${files.length} modules keep to their layers`)
process.exitCode = faults.length > 0 ? 1 : 0
