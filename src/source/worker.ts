import { createRequire } from 'node:module'
import { Worker } from 'node:worker_threads'

/**
 * Runs a module of this package in a thread. `name` is its path from `base`, without an extension,
 * because the package runs both compiled and, under test, from its TypeScript.
 */
export function startWorker(name: string, base: string, workerData: unknown): Worker {
  if (!base.endsWith('.ts')) return new Worker(new URL(`${name}.js`, base), { workerData, execArgv: [] })
  const jiti = JSON.stringify(createRequire(base).resolve('jiti'))
  const entry = JSON.stringify(new URL(`${name}.ts`, base).href)
  return new Worker(`require(${jiti}).createJiti(${entry}).import(${entry})`, { workerData, execArgv: [], eval: true })
}
