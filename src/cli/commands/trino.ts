import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Command } from 'commander'
import { loadCatalog } from '../../catalog/index.ts'
import { EntenteError, hasCode, messageOf } from '../../runtime/index.ts'
import { propertiesText, schemaCollection, type TrinoCatalog, trinoCatalog, viewOf } from '../../trino/index.ts'
import { group, type ResultOptions, reporting, withSources } from '../options.ts'
import { print, printable } from '../print.ts'

export function addTrino(program: Command): void {
  const example = 'entente trino catalogs --out trino/catalog'
  const trino = group(program, 'trino', 'set Trino up for @distributed queries and for SQL', example)

  reporting(trino, 'catalogs', "write Trino's catalog files for the sources", example)
    .option('--out <folder>', 'where to write them', 'trino/catalog')
    .action(writeCatalogs)

  reporting(trino, 'views', 'print a CREATE VIEW for each entity', 'entente trino views > views.sql').action(printViews)
}

async function writeCatalogs({ config, json, out }: ResultOptions & { readonly out: string }): Promise<void> {
  const catalog = await loadCatalog(config)
  const written: Written[] = []
  await withSources(catalog, async (sources) => {
    for (const source of catalog.sources.values()) {
      written.push(await write(out, source.name, await trinoCatalog(catalog, sources, source)))
    }
  })
  print(json ? JSON.stringify({ catalogs: written }) : written.flatMap(linesOf).map(printable).join('\n'))
  if (written.every(({ files }) => files.length === 0)) process.exitCode = 1
}

async function printViews({ config, json }: ResultOptions): Promise<void> {
  const catalog = await loadCatalog(config)
  const views: { entity: string; sql: string }[] = []
  const leftOut: { entity: string; reason: string }[] = []
  await withSources(catalog, async (sources) => {
    for (const entity of catalog.entities.values()) {
      try {
        views.push({ entity: entity.name, sql: await viewOf(catalog, sources, entity) })
      } catch (error) {
        if (!hasCode(error, 'BAD_INPUT')) throw error
        leftOut.push({ entity: entity.name, reason: error.message })
      }
    }
  })
  if (views.length === 0) process.exitCode = 1
  if (json) return print(JSON.stringify({ views, leftOut }))
  if (views.length > 0) print(views.map(({ sql }) => `${sql};`).join('\n\n'))
  for (const { entity, reason } of leftOut) process.stderr.write(`${entity} is left out. ${printable(reason)}\n`)
}

interface Written {
  readonly source: string
  readonly files: readonly string[]
  /** What the operator has still to do or to know. */
  readonly notes: readonly string[]
}

async function write(folder: string, source: string, catalog: TrinoCatalog | undefined): Promise<Written> {
  if (!catalog) return { source, files: [], notes: ['Trino has no connector for it.'] }
  const { name, collections, passwordVariable, leftOut } = catalog
  const files = new Map([[join(folder, `${name}.properties`), propertiesText(catalog)]])
  const notes: string[] = []
  if (passwordVariable) notes.push(`Give Trino the password in the variable ${passwordVariable}.`)
  if (leftOut.length > 0) notes.push(`These options of its URL are not passed on: ${leftOut.join(', ')}.`)
  if (collections) {
    const path = join(folder, `${name}.collections.json`)
    files.set(path, `${JSON.stringify(collections, null, 2)}\n`)
    notes.push(`Then run: mongoimport --uri <its URL> --collection ${schemaCollection} --drop --jsonArray ${path}`)
  }
  try {
    await mkdir(folder, { recursive: true })
    for (const [path, text] of files) await writeFile(path, text)
  } catch (cause) {
    throw new EntenteError('BAD_INPUT', `cannot write to ${folder}: ${messageOf(cause)}`, { cause })
  }
  return { source, files: [...files.keys()], notes }
}

const linesOf = ({ source, files, notes }: Written): string[] => [
  `${source}: ${files.join(', ') || 'left out'}`,
  ...notes.map((note) => `  ${note}`),
]
