/** Pings the sources that hold copies, so that no request has to find out that one is down, or back. */

import { type Logger, messageOf, must } from '../runtime/index.ts'
import type { Source } from '../source/index.ts'
import { pingMs, pingMsMax, pingsKept, repingMs } from './bounds.ts'

interface PingState {
  readonly source: Source
  up: boolean
  /** It is down only in that it has not answered in time, so it may just be slow. */
  silent: boolean
  /** Of the last few pings. */
  timesMs: readonly number[]
  probing: Promise<void> | undefined
  timer: NodeJS.Timeout | undefined
}

const silence = `no answer in ${pingMsMax} ms`

export class SourceMonitor {
  /** Called whenever a source goes or returns. */
  readonly watchers = new Set<() => void>()
  /** Awaited before a source that was down counts as up again. If it rejects, the source stays down. */
  beforeReturn: ((source: string) => Promise<void>) | undefined
  readonly #pulses = new Map<string, PingState>()
  readonly #logger: Logger
  #closed = false

  constructor(sources: readonly Source[], logger: Logger) {
    this.#logger = logger
    for (const source of sources) {
      const pulse: PingState = { source, up: true, silent: false, timesMs: [], probing: undefined, timer: undefined }
      this.#pulses.set(source.name, pulse)
      this.#plan(pulse)
    }
  }

  isUp(source: string): boolean {
    return this.#pulse(source).up
  }

  refuses(source: string): boolean {
    const { up, silent } = this.#pulse(source)
    return !up && !silent
  }

  /** `undefined` until it has been measured often enough. */
  distanceMs(source: string): number | undefined {
    const { timesMs } = this.#pulse(source)
    return timesMs.length < pingsKept ? undefined : Math.min(...timesMs)
  }

  /** Asks them now. Never rejects. */
  async probe(sources: readonly string[]): Promise<void> {
    await Promise.all(sources.map((source) => this.#probe(this.#pulse(source))))
  }

  /** It counts as down until it answers a ping. */
  suspect(source: string, complaint: string): void {
    const pulse = this.#pulse(source)
    if (!pulse.up || this.#closed) return
    this.#turn(pulse, complaint)
    this.#plan(pulse)
  }

  close(): void {
    this.#closed = true
    for (const { timer } of this.#pulses.values()) clearTimeout(timer)
  }

  #pulse(source: string): PingState {
    return must(this.#pulses.get(source))
  }

  #plan(pulse: PingState): void {
    clearTimeout(pulse.timer)
    pulse.timer = setTimeout(() => this.#probe(pulse), pulse.up ? pingMs : repingMs).unref()
  }

  #probe(pulse: PingState): Promise<void> {
    const startMs = performance.now()
    const ask = (): Promise<void> =>
      pulse.source.ping().then(() => (pulse.up ? undefined : this.beforeReturn?.(pulse.source.name)))
    pulse.probing ??= complaintOf(ask).then((complaint) => {
      pulse.probing = undefined
      if (this.#closed) return
      if (complaint === undefined) pulse.timesMs = [...pulse.timesMs, performance.now() - startMs].slice(-pingsKept)
      pulse.silent = complaint === silence
      if (pulse.up !== (complaint === undefined)) this.#turn(pulse, complaint)
      this.#plan(pulse)
    })
    return pulse.probing
  }

  #turn(pulse: PingState, complaint: string | undefined): void {
    const source = pulse.source.name
    pulse.up = complaint === undefined
    if (pulse.up) this.#logger.info({ source }, `source ${source} is back`)
    else this.#logger.warn({ source, error: complaint }, `source ${source} is down, and its copies are routed round`)
    for (const watcher of [...this.watchers]) watcher()
  }
}

function complaintOf(ask: () => Promise<void>): Promise<string | undefined> {
  return new Promise((resolve) => {
    // After a stall of this process, an answer that has arrived is still heard first.
    const timer = setTimeout(() => setImmediate(resolve, silence), pingMsMax).unref()
    ask()
      .then(() => undefined, messageOf)
      .then(resolve)
      .finally(() => clearTimeout(timer))
  })
}
