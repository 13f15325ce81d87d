/** The commands' log. */
import { destination, pino, stdTimeFunctions } from 'pino'
import type { Engine } from '../engine/index.ts'
import { reportSources } from '../inspect/index.ts'
import type { Logger } from '../runtime/index.ts'

export const logLevels = ['debug', 'info', 'warn', 'error', 'silent']

/** One JSON object a line, on standard error. */
export const createLogger = (level: string): Logger =>
  pino(
    { level, timestamp: stdTimeFunctions.isoTime, formatters: { level: (label) => ({ level: label }) } },
    destination(2),
  )

/** Logs what each source is and what would improve it. A source that does not answer is logged as it is asked. */
export async function logSources({ catalog, sources, logger }: Engine): Promise<void> {
  for (const report of await reportSources(catalog, sources)) {
    if (!report.up) continue
    const { source, engine, commit, isolation } = report
    logger.info({ source, engine, commit, isolation }, 'a source is ready')
    for (const advice of report.advice) logger.info({ source, advice }, 'a source could be set up better')
  }
}
