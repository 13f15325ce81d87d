/** Prepares queries and row sets, so that equal ones share their plans, and runs them. */
import { PassThrough } from 'node:stream'
import { LRUCache } from 'lru-cache'
import type { Catalog, Field, PlainRow } from '../catalog/index.ts'
import {
  bindQuery,
  bindRows,
  CostModel,
  fingerprinter,
  type Knowledge,
  nodesOf,
  optimize,
  type PhysicalBlock,
  PlanCache,
  type Planned,
  type PlannerDeps,
  type PlanOptions,
  passNames,
  type QueryFingerprint,
  type QueryPlan,
  StatisticsCache,
} from '../planner/index.ts'
import type { Query, RowSet } from '../query/index.ts'
import { EntenteError, entry, type Limits, type Logger, unknownName } from '../runtime/index.ts'
import { keyRead, type Lock, type Sources, type TableKey, tablesOf } from '../source/index.ts'
import type { Params, Row } from '../values/index.ts'
import {
  type AnswerWriter,
  type BlockRows,
  dataWriter,
  detectorOf,
  errorsIn,
  fetcherOf,
  fetchQuery,
  type ParentRows,
  queryRow,
  textWriter,
} from './answer.ts'
import { sharedQueriesMax, sharedTextMax } from './bounds.ts'
import type { Answer, Explanation, PreparedQuery, PreparedRows, Queries, RunContext } from './contract.ts'
import { Execution, Misordered } from './execution.ts'
import { Trace } from './explain.ts'
import { type OperatorDeps, plainBuilder } from './operators/build.ts'
import { collect, type OperatorBuilder, projected } from './operators/operator.ts'

export interface QueriesOptions {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly logger: Logger
  /** Names from `passNames`. Switching a pass off changes how a query runs, never its answer. */
  readonly disabledPasses?: Iterable<string> | undefined
}

interface QueriesDeps extends Required<PlannerDeps> {
  readonly limits: Limits
}

export function createQueries({ catalog, sources, logger, disabledPasses: names = [] }: QueriesOptions): Queries {
  const disabledPasses = new Set(names)
  for (const name of disabledPasses) {
    if (!passNames.some((known) => known === name))
      throw new EntenteError('BAD_CONFIG', `disabledPasses: ${unknownName('pass', name, passNames)}`)
  }
  const deps: QueriesDeps = {
    limits: catalog.limits,
    sources,
    disabledPasses,
    statistics: new StatisticsCache(sources, logger),
  }
  const fingerprint = fingerprinter(catalog)
  const queries = cacheOf<PreparedQuery>(fingerprint)
  const rowSets = cacheOf<PreparedRows>(fingerprint)
  return {
    prepare: (query, lock) => queries(query, lockText(lock), () => preparedQuery(deps, query, lock)),
    prepareRows: (rows, fields, lock) =>
      rowSets(rows, `${lockText(lock)} ${fieldsText(fields)}`, () => preparedRows(deps, rows, fields, lock)),
    close: () => deps.statistics.close(),
  }
}

const lockText = (lock: Lock | undefined): string => (lock ? `${lock.mode} ${lock.wait}` : '')
const fieldsText = (fields: readonly Field[]): string => fields.map(({ name }) => name).join(' ')

/** Looks a query up by identity, which is fastest, and then by fingerprint among the recently used ones. */
function cacheOf<T extends object>(fingerprint: QueryFingerprint): (query: object, usage: string, make: () => T) => T {
  const byIdentity = new WeakMap<object, Map<string, T>>()
  const byText = new LRUCache<string, T>({
    max: sharedQueriesMax,
    maxSize: sharedTextMax,
    sizeCalculation: (_, text) => text.length,
  })
  return (query, usage, make) => {
    const usages = entry(byIdentity, query, () => new Map<string, T>())
    return entry(usages, usage, () => {
      const text = fingerprint(query)
      return text === undefined ? make() : entry<string, T>(byText, `${usage} ${text}`, make)
    })
  }
}

function operatorDepsOf({ sources, statistics }: QueriesDeps, knowledge: Knowledge): OperatorDeps {
  const estimates = new CostModel(knowledge)
  return {
    source: (name) => sources.get(name),
    expectedRows: (plan) => estimates.rows(plan),
    onMisestimate: (source, table) => statistics.markStale(source, table),
  }
}

/** A plan, ready to run and to write its answers. */
class Program {
  readonly root: ParentRows
  readonly tables: readonly TableKey[]
  readonly hasBadValues: (fetched: BlockRows) => boolean
  #text: AnswerWriter<string> | undefined
  #data: AnswerWriter<unknown> | undefined

  constructor(
    readonly plan: QueryPlan<PhysicalBlock>,
    builderOf: (block: PhysicalBlock) => OperatorBuilder,
  ) {
    this.root = { layout: [], children: plan.blocks.map((block) => fetcherOf(block, [], builderOf)) }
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

function tablesIn({ plan, children }: PhysicalBlock): TableKey[] {
  const own = nodesOf(plan).flatMap((node) =>
    node.kind === 'scan' ? tablesOf(node.select).map(({ info }) => keyRead(node.source, info)) : [],
  )
  return [...own, ...children.flatMap(tablesIn)]
}

const distinct = (tables: readonly TableKey[]): TableKey[] => [
  ...new Map(tables.map((key) => [`${key.source}\0${key.table}`, key])).values(),
]

/** A table that could not be described stands for its whole source. */
function tablesRead({ program, context }: Planned<Program>): readonly TableKey[] {
  if (context.undescribed.size === 0) return program.tables
  return distinct([...program.tables, ...[...context.undescribed].map(({ source }) => ({ source, table: null }))])
}

/** Runs the variant that suits the parameters. After `Misordered`, it runs once more with a plan that sorts here. */
async function runPlan<T, R>(
  { limits }: QueriesDeps,
  plans: PlanCache<T>,
  params: Params,
  context: RunContext,
  withKeys: boolean,
  use: (variant: Planned<T>, run: Execution) => Promise<R>,
): Promise<R> {
  let options: PlanOptions = {
    takesSchedulerLocks: context.announce !== undefined,
    withKeys,
    readable: context.readable,
  }
  for (;;) {
    const found = plans.get(params, options, context.signal)
    const variant = found instanceof Promise ? await found : found
    const run = new Execution(context, limits)
    try {
      return await use(variant, run)
    } catch (error) {
      run.fail(error)
      if (!(error instanceof Misordered) || run.delivered || options.sortsHere) throw error
      options = { ...options, sortsHere: true }
    }
  }
}

const noErrors: Answer['errors'] = []

function preparedQuery(deps: QueriesDeps, query: Query, lock: Lock | undefined): PreparedQuery {
  const plans = new PlanCache(deps, lock, (planning) => {
    const builder = plainBuilder(operatorDepsOf(deps, planning))
    const { shape, blocks } = bindQuery(query, planning)
    return new Program({ shape, blocks: blocks.map((block) => optimize(block, planning)) }, () => builder)
  })
  /** Keys that nobody selected are fetched only once a bad value has been met, whose error must name its row. */
  let withKeys = false

  function traced({ program, context }: Planned<Program>, params: Params): { program: Program; trace: Trace } {
    const trace = new Trace(operatorDepsOf(deps, { ...context, params }), program.plan, [...context.skips])
    return { program: new Program(program.plan, (block) => trace.builderOf(block)), trace }
  }

  async function answer(variant: Planned<Program>, run: Execution, params: Params): Promise<Answer> {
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
    return runPlan(deps, plans, params, context, withKeys, (variant, run) => answer(variant, run, params))
  }

  return {
    run: execute,
    tables(params, readable) {
      const variant = plans.get(params, { takesSchedulerLocks: false, withKeys, readable })
      return variant instanceof Promise ? variant.then(tablesRead) : tablesRead(variant)
    },
    explain: async (params): Promise<Explanation> =>
      traced(await plans.get(params, { takesSchedulerLocks: false, withKeys }), params).trace.explanation(false),
  }
}

function preparedRows(deps: QueriesDeps, rows: RowSet, fields: readonly Field[], lock: Lock | undefined): PreparedRows {
  const plans = new PlanCache(deps, lock, (planning) => {
    const { plan, output } = optimize(bindRows(rows, fields, planning), planning)
    return projected(plainBuilder(operatorDepsOf(deps, planning)).input(plan), output)
  })

  async function* stream(params: Params, context: RunContext): AsyncGenerator<Row[]> {
    const batches = new PassThrough({ objectMode: true, highWaterMark: 1 }).setMaxListeners(0)
    const producing = runPlan(deps, plans, params, context, false, ({ program }, run) =>
      program.run(run, params, (batch) => {
        if (batch.length === 0) return undefined
        run.delivered = true
        return handOver(batches, batch)
      }),
    )
    const ended = producing.then(
      () => void batches.end(),
      (error: Error) => void batches.destroy(error),
    )
    try {
      yield* batches
    } finally {
      batches.destroy()
      await ended
    }
  }

  return {
    run: (params, context) =>
      runPlan(deps, plans, params, context, false, ({ program }, run) => collect(program, run, params)),
    stream,
  }
}

/** Resolves once there is room for more, and rejects if the reader leaves. */
function handOver(batches: PassThrough, batch: Row[]): Promise<void> {
  return new Promise((resolve, reject) => {
    const left = (): void => reject(new Error('the reader has left'))
    batches.once('close', left)
    batches.write(batch, (error) => {
      batches.off('close', left)
      if (error) reject(error)
      else resolve()
    })
  })
}
