import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { dirname, extname, relative, resolve } from 'node:path'
import type { Command } from 'commander'
import { buildCatalog, readEnvironment, saveVariables } from '../../catalog/index.ts'
import { type FederationDraft, UrlWriter } from '../../inspect/index.ts'
import { EntenteError, messageOf } from '../../runtime/index.ts'
import { type ResultOptions, reporting, withSources } from '../options.ts'
import { print, printable, textTable } from '../print.ts'

interface InitOptions extends ResultOptions {
  readonly output?: string
  readonly force?: boolean
}

export function addInit(program: Command): void {
  reporting(
    program,
    'init',
    'read databases, and write a first federation file for them',
    'entente init shop=postgres://app:secret@localhost/shop depot=sqlite:./depot.db',
  )
    .argument('<name=url...>', 'a name for each database, and its URL')
    .option('-o, --output <file>', 'the file to write: .ts, .js, .mjs, .json or .yaml (default: federation.config.ts)')
    .option('--force', 'replace the file if it exists')
    .action(async (args: string[], options: InitOptions, init: Command) => {
      const { renderDraft, writableExtensions } = await import('../../inspect/init/render.ts')
      const path = resolve(options.output ?? options.config ?? 'federation.config.ts')
      const [folder, extension] = [dirname(path), extname(path).toLowerCase()]
      if (!writableExtensions.includes(extension))
        init.error(`error: the file must end in ${writableExtensions.join(' ')}`)
      const urls = readPairs(args, init)
      if (existsSync(path) && !options.force) {
        throw new EntenteError('BAD_INPUT', `${path} exists; name another file with -o, or replace it with --force`)
      }
      const { draft, secrets } = await draftFor(urls, folder)
      try {
        mkdirSync(folder, { recursive: true })
        saveVariables(folder, secrets)
        writeFileSync(path, renderDraft(draft, extension))
      } catch (cause) {
        throw new EntenteError('BAD_INPUT', `cannot write ${path}: ${messageOf(cause)}`, { cause })
      }
      print(summaryOf(draft, relative('.', path), [...secrets.keys()], options))
    })
}

/** No message quotes an argument, since it may hold a password. */
function readPairs(args: readonly string[], init: Command): Map<string, string> {
  const urls = new Map<string, string>()
  for (const [index, arg] of args.entries()) {
    const [, name, url] = /^([A-Za-z_][\w-]*)=(.+)$/s.exec(arg) ?? []
    if (!name || !url) init.error(`error: argument ${index + 1} is not NAME=URL, as in shop=postgres://localhost/shop`)
    if (urls.has(name)) init.error(`error: two databases are named ${name}`)
    urls.set(name, url)
  }
  return urls
}

async function draftFor(urls: ReadonlyMap<string, string>, folder: string) {
  const { draftFederation } = await import('../../inspect/init/draft.ts')
  const environment = readEnvironment(folder)
  const writer = new UrlWriter(environment, folder)
  const { secrets } = writer
  const sources = Object.fromEntries([...urls].map(([name, url]) => [name, { url: writer.template(name, url) }]))
  const catalog = buildCatalog({ sources, entities: {} }, folder, { ...environment, ...Object.fromEntries(secrets) })
  const draft: FederationDraft = { sources, ...(await withSources(catalog, ({ all }) => draftFederation(all))) }
  return { draft, secrets }
}

function summaryOf(draft: FederationDraft, file: string, variables: readonly string[], { json }: InitOptions): string {
  const served = draft.entities.filter(({ usable }) => usable)
  const notes = [...draft.notes, ...draft.entities.flatMap((entity) => entity.notes)]
  const proposals = draft.entities.flatMap((entity) => entity.proposals)
  if (json) return JSON.stringify({ file, entities: served.map(({ name }) => name), variables, notes, proposals })
  const rows = Object.keys(draft.sources).map((name) => {
    const own = served.filter(({ source }) => source === name)
    const relations = own.flatMap(({ config }) => Object.keys(config.relations ?? {}))
    return [name, String(own.length), String(relations.length)]
  })
  const flag = /^federation\.config\.\w+$/.test(file) ? '' : ` -c ${file}`
  const paragraphs = [
    textTable(['source', 'entities', 'relations'], rows),
    notes.map(printable).join('\n'),
    // JSON has no comments to hold them.
    /\.json$/i.test(file)
      ? proposals.flatMap((proposal) => proposal.split('\n').map(printable)).join('\n')
      : proposals.length > 0 && `Likely links, fragments, synonyms and homonyms, in comments: ${proposals.length}.`,
    variables.length > 0 && `Saved ${variables.join(', ')} in .env beside the file. Keep .env out of version control.`,
    `Wrote ${file}. Next: entente check --data${flag}, then entente serve${flag}`,
  ]
  return paragraphs.filter(Boolean).join('\n\n')
}
