import { counted } from '../runtime/errors.ts'
import type { Explanation, PlanStep } from './contract.ts'

/** A plan as a tree of lines; after a run, with what each source was asked. */
export function renderPlan(explained: Explanation | PlanStep): string {
  if (!('plan' in explained)) return linesOf(explained).join('\n')
  const totals = Object.entries(explained.sources).map(
    ([source, { statements, rows }]) => `${source}: ${counted(statements, 'statement')}, ${counted(rows, 'row')}`,
  )
  return [...linesOf(explained.plan), ...(totals.length > 0 ? ['', ...totals] : [])].join('\n')
}

function headline({ operation, detail, source, estimatedRows, rows, ms }: PlanStep): string {
  const figures = [
    estimatedRows === undefined ? [] : `expected ${estimatedRows}`,
    rows === undefined ? [] : counted(rows, 'row'),
    ms === undefined ? [] : `${ms} ms`,
  ].flat()
  return [operation, source ? `at ${source}:` : [], detail ?? [], figures.length > 0 ? `(${figures.join(', ')})` : []]
    .flat()
    .join(' ')
}

function linesOf(step: PlanStep): string[] {
  const { inputs, statement, skipped = [] } = step
  const remarks = [...(statement?.split('\n') ?? []), ...skipped.map((fragment) => `skipped ${fragment}`)]
  const branches = inputs.flatMap((input, index) => {
    const [first, later] = index === inputs.length - 1 ? ['└─ ', '   '] : ['├─ ', '│  ']
    return linesOf(input).map((line, number) => (number === 0 ? first : later) + line)
  })
  return [headline(step), ...remarks.map((remark) => `${inputs.length > 0 ? '│' : ' '} ${remark}`), ...branches]
}
