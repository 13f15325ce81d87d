import { type Command, Option } from 'commander'
import { findFederationFile, loadCatalog } from '../../catalog/index.ts'
import { messageOf } from '../../runtime/index.ts'
import { host } from '../host.ts'
import { createLogger, logLevels } from '../logger.ts'
import { command, type FileOptions, parsePort } from '../options.ts'
import { print } from '../print.ts'
import { FileWatcher } from '../watcher.ts'

export interface ServingOptions extends FileOptions {
  readonly port: number
  readonly host: string
  readonly insecure?: boolean
  readonly logLevel: string
}

export function withServingOptions(serving: Command, logLevel: string): Command {
  return serving
    .option('--port <number>', 'the port; 0 takes a free one', parsePort, 4000)
    .option('--host <address>', 'the address to listen on', '127.0.0.1')
    .option('--insecure', 'serve other machines although the federation has no auth')
    .addOption(new Option('--log-level <level>', 'what to log').choices(logLevels).default(logLevel))
}

export function addServe(program: Command): void {
  withServingOptions(
    command(program, 'serve', 'serve the federation over HTTP', 'entente serve --port 8080 --watch'),
    'info',
  )
    .option('--watch', 'load the federation file again when it, a file that it imports or .env changes')
    .action(async (options: ServingOptions & { readonly watch?: boolean }) => {
      const path = findFederationFile(options.config)
      const logger = createLogger(options.logLevel)
      const watcher = options.watch ? new FileWatcher(path) : undefined
      const { url, replace, stopped } = await host(await loadCatalog(path), { ...options, logger })
      const reload = (): Promise<void> =>
        loadCatalog(path)
          .then(replace)
          .then(
            () => logger.info({ path }, 'reloaded the federation file'),
            (error: unknown) => logger.error({ path, error: messageOf(error) }, 'kept the last good federation file'),
          )
      watcher?.start(reload)
      print(`Serving at ${url}/graphql`)
      await stopped.finally(() => watcher?.close())
    })
}
