import { Worker } from 'node:worker_threads'

/** Runs a compiled module in a thread, without the program's own flags and preloaded modules. */
export const startWorker = (module: URL, workerData: unknown): Worker =>
  new Worker(module, { workerData, execArgv: [] })
