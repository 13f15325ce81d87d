/** Pings the sources that hold replicas, so that no request has to find out that one is down, or back. */

import { type Clock, ignore, type Logger, messageOf, must } from '../runtime/index.ts'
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
  cancelTimer: () => void
}

const silence = `no answer in ${pingMsMax} ms`

export class SourceMonitor {
  /** Called whenever a source goes or returns. */
  readonly watchers = new Set<() => void>()
  /** Awaited before a source that was down counts as up again. If it rejects, the source stays down. */
  beforeReturn: ((source: string) => Promise<void>) | undefined
  readonly #states = new Map<string, PingState>()
  #closed = false

  constructor(
    sources: readonly Source[],
    private readonly logger: Logger,
    private readonly clock: Clock,
  ) {
    for (const source of sources) {
      const state: PingState = { source, up: true, silent: false, timesMs: [], probing: undefined, cancelTimer: ignore }
      this.#states.set(source.name, state)
      this.#schedule(state)
    }
  }

  isUp(source: string): boolean {
    return this.#stateOf(source).up
  }

  refuses(source: string): boolean {
    const { up, silent } = this.#stateOf(source)
    return !up && !silent
  }

  /** `undefined` until it has been measured often enough. */
  distanceMs(source: string): number | undefined {
    const { timesMs } = this.#stateOf(source)
    return timesMs.length < pingsKept ? undefined : Math.min(...timesMs)
  }

  /** Asks them now. Never rejects. */
  async probe(sources: readonly string[]): Promise<void> {
    await Promise.all(sources.map((source) => this.#probe(this.#stateOf(source))))
  }

  /** It counts as down until it answers a ping. */
  suspect(source: string, failure: string): void {
    const state = this.#stateOf(source)
    if (!state.up || this.#closed) return
    this.#transition(state, failure)
    this.#schedule(state)
  }

  close(): void {
    this.#closed = true
    for (const { cancelTimer } of this.#states.values()) cancelTimer()
  }

  #stateOf(source: string): PingState {
    return must(this.#states.get(source))
  }

  #schedule(state: PingState): void {
    state.cancelTimer()
    state.cancelTimer = this.clock.background.after(state.up ? pingMs : repingMs, () => this.#probe(state))
  }

  #probe(state: PingState): Promise<void> {
    const startMs = this.clock.now()
    const ask = (): Promise<void> =>
      state.source.ping().then(() => (state.up ? undefined : this.beforeReturn?.(state.source.name)))
    state.probing ??= failureOf(ask, this.clock).then((failure) => {
      state.probing = undefined
      if (this.#closed) return
      if (failure === undefined) state.timesMs = [...state.timesMs, this.clock.now() - startMs].slice(-pingsKept)
      state.silent = failure === silence
      if (state.up !== (failure === undefined)) this.#transition(state, failure)
      this.#schedule(state)
    })
    return state.probing
  }

  #transition(state: PingState, failure: string | undefined): void {
    const source = state.source.name
    state.up = failure === undefined
    if (state.up) this.logger.info({ source }, `source ${source} is back`)
    else this.logger.warn({ source, error: failure }, `source ${source} is down, and its copies are routed round`)
    for (const watcher of [...this.watchers]) watcher()
  }
}

function failureOf(ask: () => Promise<void>, clock: Clock): Promise<string | undefined> {
  return new Promise((resolve) => {
    // After a stall of this process, an answer that has arrived is still heard first.
    const cancel = clock.background.after(pingMsMax, () => setImmediate(resolve, silence))
    ask()
      .then(() => undefined, messageOf)
      .then(resolve)
      .finally(cancel)
  })
}
