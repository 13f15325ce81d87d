import { type Command, InvalidArgumentError } from 'commander'
import { type Catalog, loadCatalog } from '../../catalog/index.ts'
import type { CheckProgress, CheckReport, Finding } from '../../inspect/index.ts'
import { counted } from '../../runtime/index.ts'
import { type ResultOptions, reporting, withSources } from '../options.ts'
import { print, printable, textTable } from '../print.ts'
import { ProgressBar } from '../progress.ts'

interface CheckOptions extends ResultOptions {
  readonly data?: boolean
  readonly strict?: boolean
  readonly examples: number
}

export function addCheck(program: Command): void {
  reporting(program, 'check', 'compare the federation file with the databases', 'entente check --data')
    .option('--data', 'read every row too')
    .option('--examples <count>', 'how many rows to name for each finding', parseCount, 5)
    .option('--strict', 'exit with 1 for a warning too')
    .action(async ({ config, data, examples, strict, json }: CheckOptions) => {
      const { check } = await import('../../inspect/check/check.ts')
      const catalog = await loadCatalog(config)
      const bar = new ProgressBar()
      const onProgress = ({ done, rows, entity }: CheckProgress): void => bar.show(done, `${rows} rows read; ${entity}`)
      const rows = data ? { examples, onProgress } : undefined
      const report = await withSources(catalog, (sources) => check(catalog, sources, rows)).finally(() => bar.clear())
      const ok = !report.findings.some(({ severity }) => strict || severity === 'error')
      if (!ok) process.exitCode = 1
      print(json ? JSON.stringify({ ok, ...report }) : render(catalog, report, data === true))
    })
}

function parseCount(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text)
  throw new InvalidArgumentError('Give a whole number from 1.')
}

function render({ transactions }: Catalog, { sources, findings }: CheckReport, data: boolean): string {
  const rows = sources.map((report) =>
    report.up
      ? [report.source, report.engine, report.commit, report.isolation, report.queries]
      : [report.source, '(down)'],
  )
  const advice = sources.flatMap((report) =>
    report.up ? report.advice.map((text) => `${report.source}: ${text}`) : [],
  )
  const errors = findings.filter(({ severity }) => severity === 'error').length
  const verdict =
    findings.length > 0
      ? `${counted(errors, 'error')}, ${counted(findings.length - errors, 'warning')}.`
      : `The file agrees with the schemas${data ? ' and the rows' : ''}.`
  return [
    textTable(['source', 'engine', 'commit', 'isolation', 'queries'], rows),
    [
      `Global transactions are serializable, by the ${transactions.scheduler} scheduler.`,
      ...advice.map(printable),
    ].join('\n'),
    ...findings.map(renderFinding),
    verdict,
  ].join('\n\n')
}

function renderFinding({ severity, entity, message, rows, examples = [] }: Finding): string {
  const heading = [severity, entity, message].filter(Boolean).join(': ')
  const more = (rows ?? 0) - examples.length
  const lines = [...examples, ...(more > 0 ? [`and ${more} more`] : [])].map((line) => `  ${line}`)
  return [heading, ...lines].map(printable).join('\n')
}
