import { copyFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import type { Command } from 'commander'
import { loadCatalog } from '../../catalog/index.ts'
import { EntenteError, messageOf } from '../../runtime/index.ts'
import { host } from '../host.ts'
import { createLogger } from '../logger.ts'
import { command, packageFolder } from '../options.ts'
import { print } from '../print.ts'
import { type ServingOptions, withServingOptions } from './serve.ts'

const sampleFile = 'federation.config.ts'
const sampleParts = ['schemas/customer.ts', 'schemas/invoice.ts', 'schemas/urls.ts']
const sampleQuery =
  '{ customer(order_by: {balance: desc}, limit: 3) { name state balance stage invoices { issued total } } }'

export function addDemo(program: Command): void {
  const demo = command(
    program,
    'demo',
    'make the sample federation in this folder, and serve it',
    'entente demo --port 4001',
  )
  withServingOptions(demo, 'warn').action(async (options: ServingOptions) => {
    const catalog = await loadCatalog(copySample(resolve(options.config ?? sampleFile)))
    const { seed } = await import('../../../schemas/components/seed.ts')
    for (const { name, url } of catalog.sources.values()) {
      await seed(name, url, catalog.folder).catch((cause: unknown) => {
        throw new EntenteError('SOURCE_UNAVAILABLE', `cannot make the sample's source ${name}: ${messageOf(cause)}`, {
          cause,
        })
      })
    }
    const { url, stopped } = await host(catalog, { ...options, logger: createLogger(options.logLevel) })
    const secret = catalog.auth ? ' -H "x-entente-admin-secret: $ENTENTE_ADMIN_SECRET"' : ''
    print(`Serving at ${url}/graphql
The console is at ${url}/console

Open either address in a browser, or try:

  curl ${url}/graphql -H 'content-type: application/json'${secret} \\
    -d '${JSON.stringify({ query: sampleQuery })}'
`)
    await stopped
  })
}

/** Keeps the edits to a sample that is already there. Another federation is never touched, nor its databases. */
function copySample(path: string): string {
  const copies = [[sampleFile, path], ...sampleParts.map((part) => [part, join(dirname(path), part)] as const)] as const
  const isOurs = existsSync(path) && readFileSync(path, 'utf8').includes('sampleUrl(')
  for (const [name, target] of isOurs ? [] : copies) {
    if (existsSync(target) && !readFileSync(target).equals(readFileSync(join(packageFolder, name)))) {
      throw new EntenteError('BAD_INPUT', `${target} exists and is not the sample's; run the demo in an empty folder`)
    }
  }
  for (const [name, target] of copies) {
    mkdirSync(dirname(target), { recursive: true })
    if (!existsSync(target)) copyFileSync(join(packageFolder, name), target)
  }
  return path
}
