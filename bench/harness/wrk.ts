import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { type Contender, cpuMs } from './processes.ts'

export interface Workload {
  readonly title: string
  readonly operationName: string
  readonly query: string
  /** `'$name'` stands for a whole number from that range, and `'-$name'` for its negative. */
  readonly variables: Readonly<Record<string, string>>
  readonly ranges: Readonly<Record<string, readonly [number, number]>>
  /** For slow requests, whose code takes longer to be compiled. */
  readonly warmSeconds?: number
}

export interface Turn {
  readonly perSecond: number
  readonly p99Ms: number
  /** Of the server's own process, for each request. */
  readonly cpuUs: number
}

/** One request of the workload, with each variable `share` of the way through its range. */
export function sample({ operationName, query, variables, ranges }: Workload, share: number) {
  const drawn = Object.entries(variables).map(([name, text]) => {
    const [low, high] = ranges[text.replace(/-?\$/, '')]
    return [name, Math.round(low + share * (high - low)) * (text.startsWith('-') ? -1 : 1)]
  })
  return { operationName, query, variables: Object.fromEntries(drawn) }
}

/** Fails if any request does. */
export async function load(
  contender: Contender,
  workload: Workload,
  seconds: number,
  seed: number,
  connections = 16,
): Promise<Turn> {
  const { operationName, query, variables, ranges } = workload
  const settings = [
    '-t1',
    `-c${connections}`,
    `-d${seconds}s`,
    '--timeout=30s',
    '-s',
    join(import.meta.dirname, 'load.lua'),
  ]
  const draws = Object.entries(ranges).map(([name, [low, high]]) => `${name}=${low}:${high}`)
  const body = JSON.stringify({ operationName, query, variables })
  const cpuBefore = cpuMs(contender)
  const { stdout } = await promisify(execFile)('wrk', [...settings, contender.url, '--', body, `${seed}`, ...draws])
  const { requests, us, p99Us, failed } = JSON.parse(stdout.trim().split('\n').at(-1))
  if (failed > 0) throw new Error(`${contender.name} failed ${failed} of ${requests} requests for ${workload.title}`)
  return {
    perSecond: (requests / us) * 1e6,
    p99Ms: p99Us / 1000,
    cpuUs: ((cpuMs(contender) - cpuBefore) * 1000) / requests,
  }
}
