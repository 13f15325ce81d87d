/** `explain`: builds instrumented operators for one run, collects their measurements in a tree of steps, and prints it. */
import {
  describeNode,
  type PhysicalBlock,
  type PhysicalPlan,
  pairsText,
  type QueryPlan,
  selectOf,
} from '../planner/index.ts'
import { counted } from '../runtime/index.ts'
import type { Explanation, PlanStep } from './contract.ts'
import { type OperatorDeps, operatorOf } from './operators/build.ts'
import type { Operator, OperatorBuilder, OperatorObserver } from './operators/operator.ts'

/** What one node of the plan did. */
class NodeMetrics implements OperatorObserver {
  readonly inputs: NodeMetrics[] = []
  readonly notes = new Set<string>()
  runs = 0
  rows = 0
  ms = 0
  statements = 0
  fetchedRows = 0
  text: string | undefined

  constructor(
    readonly plan?: PhysicalPlan,
    readonly role?: string,
  ) {}

  note(text: string): void {
    this.notes.add(text)
  }

  statement(text: string): void {
    this.statements++
    this.text = text
  }

  fetched(rows: number): void {
    this.fetchedRows += rows
  }

  get all(): NodeMetrics[] {
    return [this, ...this.inputs.flatMap((input) => input.all)]
  }
}

export class Trace {
  readonly #deps: OperatorDeps
  readonly #plan: QueryPlan<PhysicalBlock>
  readonly #skipped: readonly string[]
  readonly #blocks = new Map<PhysicalBlock, NodeMetrics>()
  readonly #startedAt = performance.now()

  constructor(deps: OperatorDeps, plan: QueryPlan<PhysicalBlock>, skipped: readonly string[]) {
    this.#deps = deps
    this.#plan = plan
    this.#skipped = skipped
  }

  builderOf(block: PhysicalBlock): OperatorBuilder {
    const metrics = new NodeMetrics()
    this.#blocks.set(block, metrics)
    return this.#builder(metrics)
  }

  explanation(ran: boolean): Explanation {
    const sources = new Map<string, { statements: number; rows: number }>()
    for (const { plan, statements, fetchedRows } of [...this.#blocks.values()].flatMap(({ all }) => all)) {
      if (plan?.kind !== 'scan' || statements === 0) continue
      const before = sources.get(plan.source) ?? { statements: 0, rows: 0 }
      sources.set(plan.source, { statements: before.statements + statements, rows: before.rows + fetchedRows })
    }
    const plan: PlanStep = {
      operation: 'query',
      skipped: this.#skipped.length > 0 ? this.#skipped : undefined,
      ms: ran ? rounded(performance.now() - this.#startedAt) : undefined,
      inputs: this.#plan.blocks.map((block) => this.#blockStep(block, ran)),
    }
    return { plan, sources: Object.fromEntries(sources) }
  }

  #builder(observer: NodeMetrics): OperatorBuilder {
    const input = (plan: PhysicalPlan, role?: string): Operator => {
      const metrics = new NodeMetrics(plan, role)
      observer.inputs.push(metrics)
      return measured(operatorOf(plan, this.#builder(metrics)), metrics)
    }
    return { ...this.#deps, observer, input }
  }

  #blockStep(block: PhysicalBlock, ran: boolean): PlanStep {
    const { inputs = [], notes = [] } = this.#blocks.get(block) ?? {}
    return {
      operation: 'select',
      detail: [block.on.length > 0 ? `${block.name}, by ${pairsText(block.on)}` : block.name, ...notes].join('; '),
      inputs: [
        ...inputs.map((input) => this.#step(input, ran)),
        ...block.children.map((child) => this.#blockStep(child, ran)),
      ],
    }
  }

  #step(metrics: NodeMetrics, ran: boolean): PlanStep {
    const { role, runs, notes } = metrics
    const plan = metrics.plan as PhysicalPlan
    const { operation, detail } = describeNode(plan)
    const [below] = metrics.inputs
    if (plan.kind === 'project' && below?.plan?.kind === 'project' && !role) {
      const earlier = this.#step(below, ran)
      return { ...earlier, detail: `${detail}; ${earlier.detail}` }
    }
    const details = [
      detail ?? [],
      ...notes,
      ran && runs === 0 ? 'not run' : [],
      metrics.statements > 1 ? `${metrics.statements} statements` : [],
    ].flat()
    const scan = plan.kind === 'scan' ? plan : undefined
    return {
      operation: role ? `${role}: ${operation}` : operation,
      detail: details.length > 0 ? details.join('; ') : undefined,
      source: scan?.source,
      statement: scan && (metrics.text ?? this.#deps.source(scan.source).compile(selectOf(scan))?.text),
      estimatedRows: Math.ceil(this.#deps.expectedRows(plan)),
      rows: runs > 0 ? metrics.rows : undefined,
      ms: runs > 0 ? rounded(metrics.ms) : undefined,
      inputs: ran && runs === 0 && role ? [] : metrics.inputs.map((input) => this.#step(input, ran)),
    }
  }
}

const rounded = (ms: number): number => Math.round(ms * 100) / 100

/** A step's time runs until it hands over its last rows, so it has that of its inputs in it. */
function measured(operator: Operator, metrics: NodeMetrics): Operator {
  return {
    layout: operator.layout,
    async run(run, params, sink) {
      const startedAt = performance.now()
      let endedAt: number | undefined
      metrics.runs++
      try {
        await operator.run(run, params, (rows) => {
          endedAt = performance.now()
          metrics.rows += rows.length
          return sink(rows)
        })
      } finally {
        metrics.ms += (endedAt ?? performance.now()) - startedAt
      }
    },
  }
}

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
