/** Loads Entente and its peers with the same requests, in alternating rounds. */
import assert from 'node:assert/strict'
import type { Comparison, Setting } from './contract.ts'
import { figure, printTable, times } from './print.ts'
import { ask, type Contender } from './processes.ts'
import { alternate, median } from './rounds.ts'
import { load, sample, type Workload } from './wrk.ts'

const samples = 25

/** The first contender is Entente. */
export async function compareThroughput(
  contenders: readonly Contender[],
  workload: Workload,
  { rounds, seconds, connections }: Setting,
): Promise<Comparison[]> {
  for (let index = 0; index < samples; index++) {
    const request = sample(workload, index / (samples - 1))
    const answers = []
    for (const contender of contenders) answers.push(await ask(contender, request))
    for (const answer of answers) assert.deepEqual(answer, answers[0])
  }
  for (const contender of contenders) await load(contender, workload, workload.warmSeconds ?? 3, 0, connections)
  const turns = await alternate(contenders, rounds, (contender, round) =>
    load(contender, workload, seconds, round + 1, connections),
  )

  const ratios = turns.map((theirs) => theirs.map(({ perSecond }, round) => turns[0][round].perSecond / perSecond))
  const rows = contenders.map(({ name }, index) => {
    const medians = ['perSecond', 'p99Ms', 'cpuUs'].map((key) => figure(median(turns[index].map((turn) => turn[key]))))
    const ratio = ratios[index]
    return [
      name,
      ...medians,
      index === 0 ? '' : `${times(median(ratio))} (${times(Math.min(...ratio))} to ${times(Math.max(...ratio))})`,
    ]
  })
  printTable(workload.title, ['server', 'requests/s', 'p99, ms', 'CPU, µs', "Entente's speed"], rows)
  return contenders
    .map(({ name }, index) => ({ work: workload.title, peer: name, ratio: median(ratios[index]) }))
    .slice(1)
}
