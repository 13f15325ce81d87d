/** Serves a federation until the process is told to stop. */
import { randomBytes } from 'node:crypto'
import { setFlagsFromString } from 'node:v8'
import { adminApiOf } from '../admin/index.ts'
import type { Catalog } from '../catalog/index.ts'
import { type Federation, openCatalog } from '../federation/index.ts'
import { ignore, type Logger } from '../runtime/index.ts'
import { ownerRoute, type ServeOptions, type Serving, serve } from '../server/index.ts'
import { logSources } from './logger.ts'

export interface HostOptions extends ServeOptions {
  readonly insecure?: boolean | undefined
  readonly logger: Logger
}

export interface Host {
  readonly url: string
  /** Serves another catalog from now on. If that cannot be opened, the present one stays. */
  replace(catalog: Catalog): Promise<void>
  /** Resolves once a signal has come, and the requests that were running have ended. */
  readonly stopped: Promise<void>
}

/** On a large machine V8 lets garbage grow to three times the live heap before it collects any. */
const heapGrowthPercent = 40

export async function host(first: Catalog, { port, host: name, insecure, logger }: HostOptions): Promise<Host> {
  setFlagsFromString(`--heap-growing-percent=${heapGrowthPercent}`)
  const secret = randomBytes(32).toString('base64url')
  const routes = [
    ownerRoute(secret, (hangUp) => adminApiOf(federation.internals.engine, federation.internals.service, hangUp)),
  ]
  const open = (catalog: Catalog): Promise<Federation> => openCatalog(catalog, { logger, insecure, routes })
  let federation = await open(first)
  let swapping: Promise<unknown> = Promise.resolve()
  const serving: Serving = await serve(federation.handler, { port, host: name }).catch(async (error: unknown) => {
    await federation.close()
    throw error
  })
  const announce = (): Promise<void> =>
    federation.internals.engine.coordinator.announce({ address: serving.url, secret })
  await announce()
  logger.info({ federation: first.name, url: serving.url }, 'serving')
  void logSources(federation.internals.engine)

  /** One process owns the log once, so the old federation closes first. Requests wait meanwhile. */
  async function swap(catalog: Catalog): Promise<void> {
    const { catalog: last } = federation.internals.engine
    const adopt = async (next: Catalog): Promise<void> => {
      await federation.close()
      federation = await open(next)
      serving.use(federation.handler)
      await announce()
    }
    const waiting = (...given: Parameters<Federation['handler']>): Promise<void> =>
      swapping.then(() => federation.handler(...given))
    serving.use(Object.assign(waiting, { loopbackOnly: federation.handler.loopbackOnly }))
    await adopt(catalog).catch(async (error: unknown) => {
      await adopt(last)
      throw error
    })
  }

  return {
    url: serving.url,
    replace(catalog) {
      const swapped = swapping.then(() => swap(catalog))
      swapping = swapped.catch(ignore)
      return swapped
    },
    stopped: signalled().then(async (signal) => {
      logger.info({ signal }, 'stopping')
      await serving.close()
      await swapping
      await federation.close()
    }),
  }
}

/** A second signal ends the process at once. */
function signalled(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    const stop = (signal: NodeJS.Signals): void => {
      process.off('SIGINT', stop).off('SIGTERM', stop)
      resolve(signal)
    }
    process.on('SIGINT', stop).on('SIGTERM', stop)
  })
}
