import type { PlainRow } from '../catalog/model.ts'
import { planQuery } from '../planner/planner.ts'
import type { Block, QueryPlan } from '../planner/shape.ts'
import { nodesOf } from '../planner/tree.ts'
import type { Query } from '../query/query.ts'
import { type Lock, tablesOf } from '../source/select.ts'
import { keyRead, type TableKey } from '../source/sources.ts'
import type { Limits } from '../values/limits.ts'
import type { Params } from '../values/operand.ts'
import { detectorOf, errorsIn } from './bad-values.ts'
import { type Fetched, fetcherOf, fetchQuery, type Level, queryRow } from './blocks.ts'
import type { Answer, Explanation, PreparedQuery, RunContext } from './contract.ts'
import { plainWorkshop } from './operators/build.ts'
import type { Workshop } from './operators/operator.ts'
import { Plans, type Variant } from './plans.ts'
import type { Run } from './run.ts'
import type { World } from './survey.ts'
import { toolsOf } from './tools.ts'
import { Trace } from './trace.ts'
import { dataWriter, textWriter, type Writer } from './writers.ts'

/** A plan, ready to run and to write its answers. */
class Program {
  readonly root: Level
  readonly tables: readonly TableKey[]
  readonly hasBadValues: (fetched: Fetched) => boolean
  #text: Writer<string> | undefined
  #data: Writer<unknown> | undefined

  constructor(
    readonly plan: QueryPlan,
    workshopOf: (block: Block) => Workshop,
  ) {
    this.root = { layout: [], children: plan.blocks.map((block) => fetcherOf(block, [], workshopOf)) }
    this.tables = distinct(plan.blocks.flatMap(tablesIn))
    this.hasBadValues = detectorOf(plan.shape, this.root)
  }

  text(fetched: Fetched, limits: Limits): string {
    this.#text ??= textWriter(this.plan.shape, this.root, limits)
    return this.#text(queryRow, fetched)
  }

  data(fetched: Fetched): PlainRow {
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
function tablesRead({ program, survey }: Variant<Program>): readonly TableKey[] {
  if (survey.undescribed.size === 0) return program.tables
  return distinct([...program.tables, ...[...survey.undescribed].map(({ source }) => ({ source, table: null }))])
}

const noErrors: Answer['errors'] = []

export function preparedQuery(world: World, query: Query, lock: Lock | undefined): PreparedQuery {
  const plans = new Plans(world, lock, (planning) => {
    const workshop = plainWorkshop(toolsOf(world, planning))
    return new Program(planQuery(query, planning), () => workshop)
  })
  /** Keys that nobody selected are fetched only once a bad value has been met, whose error must name its row. */
  let withKeys = false

  function traced({ program, survey }: Variant<Program>, params: Params): { program: Program; trace: Trace } {
    const trace = new Trace(toolsOf(world, { ...survey, params }), program.plan, [...survey.skips])
    return { program: new Program(program.plan, (block) => trace.workshopOf(block)), trace }
  }

  async function answer(variant: Variant<Program>, run: Run, params: Params): Promise<Answer> {
    const { program, trace } = run.context.analyze
      ? traced(variant, params)
      : { program: variant.program, trace: undefined }
    const fetched = await fetchQuery(program.root, run, params)
    const faulty = program.hasBadValues(fetched)
    if (faulty && !variant.survey.withKeys) {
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
