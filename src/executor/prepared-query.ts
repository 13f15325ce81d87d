import type { PlainRow } from '../catalog/model.ts'
import type { Block, QueryPlan } from '../planner/plan/shape.ts'
import { nodesOf } from '../planner/plan/tree.ts'
import { planQuery } from '../planner/planner.ts'
import type { Query } from '../query/query.ts'
import type { Limits } from '../runtime/limits.ts'
import { type Lock, tablesOf } from '../source/select.ts'
import { keyRead, type TableKey } from '../source/sources.ts'
import type { Params } from '../values/operand.ts'
import { type BlockRows, fetcherOf, fetchQuery, type ParentRows, queryRow } from './answer.ts'
import { detectorOf, errorsIn } from './bad-values.ts'
import type { Answer, Explanation, PreparedQuery, RunContext } from './contract.ts'
import type { Execution } from './execution.ts'
import { plainBuilder } from './operators/build.ts'
import type { OperatorBuilder } from './operators/operator.ts'
import { type CachedPlan, PlanCache } from './plan-cache.ts'
import type { PlannerDeps } from './planning-context.ts'
import { operatorDepsOf } from './tools.ts'
import { Trace } from './trace.ts'
import { type AnswerWriter, dataWriter, textWriter } from './writers.ts'

/** A plan, ready to run and to write its answers. */
class Program {
  readonly root: ParentRows
  readonly tables: readonly TableKey[]
  readonly hasBadValues: (fetched: BlockRows) => boolean
  #text: AnswerWriter<string> | undefined
  #data: AnswerWriter<unknown> | undefined

  constructor(
    readonly plan: QueryPlan,
    workshopOf: (block: Block) => OperatorBuilder,
  ) {
    this.root = { layout: [], children: plan.blocks.map((block) => fetcherOf(block, [], workshopOf)) }
    this.tables = distinct(plan.blocks.flatMap(tablesIn))
    this.hasBadValues = detectorOf(plan.shape, this.root)
  }

  text(fetched: BlockRows, limits: Limits): string {
    this.#text ??= textWriter(this.plan.shape, this.root, limits)
    return this.#text(queryRow, fetched)
  }

  data(fetched: BlockRows): PlainRow {
    this.#data ??= dataWriter(this.plan.shape, this.root)
    return this.#data(queryRow, fetched) as PlainRow
  }
}

function tablesIn({ plan, children }: Block): TableKey[] {
  const own = nodesOf(plan).flatMap((node) =>
    node.kind === 'scan' ? tablesOf(node.select).map(({ info }) => keyRead(node.source, info)) : [],
  )
  return [...own, ...children.flatMap(tablesIn)]
}

const distinct = (tables: readonly TableKey[]): TableKey[] => [
  ...new Map(tables.map((key) => [`${key.source}\0${key.table}`, key])).values(),
]

/** A table that could not be described stands for its whole source. */
function tablesRead({ program, context }: CachedPlan<Program>): readonly TableKey[] {
  if (context.undescribed.size === 0) return program.tables
  return distinct([...program.tables, ...[...context.undescribed].map(({ source }) => ({ source, table: null }))])
}

const noErrors: Answer['errors'] = []

export function preparedQuery(deps: PlannerDeps, query: Query, lock: Lock | undefined): PreparedQuery {
  const plans = new PlanCache(deps, lock, (planning) => {
    const builder = plainBuilder(operatorDepsOf(deps, planning))
    return new Program(planQuery(query, planning), () => builder)
  })
  /** Keys that nobody selected are fetched only once a bad value has been met, whose error must name its row. */
  let withKeys = false

  function traced({ program, context }: CachedPlan<Program>, params: Params): { program: Program; trace: Trace } {
    const trace = new Trace(operatorDepsOf(deps, { ...context, params }), program.plan, [...context.skips])
    return { program: new Program(program.plan, (block) => trace.workshopOf(block)), trace }
  }

  async function answer(variant: CachedPlan<Program>, run: Execution, params: Params): Promise<Answer> {
    const { program, trace } = run.context.analyze
      ? traced(variant, params)
      : { program: variant.program, trace: undefined }
    const fetched = await fetchQuery(program.root, run, params)
    const faulty = program.hasBadValues(fetched)
    if (faulty && !variant.context.withKeys) {
      withKeys = true
      return execute(params, run.context)
    }
    return {
      data: () => program.data(fetched),
      json: () => program.text(fetched, run.limits),
      errors: faulty ? errorsIn(program.plan.shape, program.root, fetched) : noErrors,
      explanation: trace?.explanation(true),
    }
  }

  function execute(params: Params, context: RunContext): Promise<Answer> {
    return plans.run(params, context, withKeys, (variant, run) => answer(variant, run, params))
  }

  return {
    run: execute,
    tables(params, readable) {
      const variant = plans.get(params, { announces: false, withKeys, readable })
      return variant instanceof Promise ? variant.then(tablesRead) : tablesRead(variant)
    },
    explain: async (params): Promise<Explanation> =>
      traced(await plans.get(params, { announces: false, withKeys }), params).trace.explanation(false),
  }
}
