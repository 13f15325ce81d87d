import { PassThrough } from 'node:stream'
import type { Field } from '../catalog/model.ts'
import { planRows } from '../planner/planner.ts'
import type { RowSet } from '../query/query.ts'
import type { Lock } from '../source/select.ts'
import type { Params } from '../values/operand.ts'
import type { Row } from '../values/types.ts'
import type { PreparedRows, RunContext } from './contract.ts'
import { plainBuilder } from './operators/build.ts'
import { collect, projected } from './operators/operator.ts'
import { PlanCache } from './plan-cache.ts'
import type { PlannerDeps } from './planning-context.ts'
import { operatorDepsOf } from './tools.ts'

export function preparedRows(
  deps: PlannerDeps,
  rows: RowSet,
  fields: readonly Field[],
  lock: Lock | undefined,
): PreparedRows {
  const plans = new PlanCache(deps, lock, (planning) => {
    const { plan, output } = planRows(rows, fields, planning)
    return projected(plainBuilder(operatorDepsOf(deps, planning)).input(plan), output)
  })

  async function* stream(params: Params, context: RunContext): AsyncGenerator<Row[]> {
    const batches = new PassThrough({ objectMode: true, highWaterMark: 1 }).setMaxListeners(0)
    const producing = plans.run(params, context, false, ({ program }, run) =>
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
    run: (params, context) => plans.run(params, context, false, ({ program }, run) => collect(program, run, params)),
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
