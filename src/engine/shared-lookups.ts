/**
 * Lets concurrent requests share a statement. The runs of one lookup that are asked for in one turn of the event loop
 * go to the source together. No run joins a statement that has been sent, so none sees an older state than it would alone.
 *
 * One request's keys never fail or delay another: if the shared statement fails, overflows or takes long, each run is sent alone.
 */
import { isTraced } from '../observe/index.ts'
import { EntenteError, entry, onAbort, perObject, returnController, takeController } from '../runtime/index.ts'
import {
  type KeyLookup,
  type LookupRequest,
  lookupOf,
  type Reader,
  type Source,
  type Statement,
} from '../source/index.ts'
import type { Params, Row } from '../values/index.ts'

/** A heavier run gains little by sharing. */
const runWeightMax = 64
const statementWeightMax = 512
/** Sharing saves the cost of a round trip, which matters only if the lookup is this quick. */
const quickMs = 25
/** After this long, a shared statement is abandoned, and its runs are sent alone. */
const sharedWaitMs = 250
/** How long a lookup goes alone after sharing it has failed. */
const pauseMs = 10_000

const abandoned = new EntenteError('TIMEOUT', 'nobody waits for the shared statement')

interface Run {
  readonly question: LookupRequest
  readonly params: Params
  readonly signal: AbortSignal | undefined
  resolve(rows: Row[]): void
  reject(error: unknown): void
}

export function sharingLookups(source: Source): Source {
  const read = source.read.bind(source)
  const sharerOf = perObject((statement: Statement) => new Sharer(source, read, statement))
  const shared: Reader['read'] = (statement, params, signal) =>
    // A trace shows its request's own statements.
    isTraced() ? read(statement, params, signal) : sharerOf(statement).read(params, signal)
  return Object.assign(source, { read: shared })
}

class Sharer {
  readonly #source: Source
  readonly #read: Reader['read']
  readonly #statement: Statement
  /** Null if the statement is none. It is looked into once two runs overlap. */
  #lookup: KeyLookup | null | undefined
  /** By their terms. */
  #gathering = new Map<string, Run[]>()
  #running = 0
  #wasQuick = false
  #pausedUntilMs = 0

  constructor(source: Source, read: Reader['read'], statement: Statement) {
    this.#source = source
    this.#read = read
    this.#statement = statement
  }

  read(params: Params, signal: AbortSignal | undefined): Promise<Row[]> {
    if (this.#lookup === null) return this.#read(this.#statement, params, signal)
    if (this.#lookup === undefined && this.#running > 0)
      this.#lookup = lookupOf(this.#source, this.#statement.select) ?? null
    const lookup = this.#lookup
    const question = this.#wasQuick ? lookup?.questionOf(params) : undefined
    if (!lookup || !question || question.weight > runWeightMax) return this.#alone(params, signal)
    if (this.#gathering.size === 0) setImmediate(() => this.#depart(lookup))
    const runs = entry(this.#gathering, question.terms.length > 0 ? JSON.stringify(question.terms) : '', () => [])
    return new Promise((resolve, reject) => runs.push({ question, params, signal, resolve, reject }))
  }

  async #alone(params: Params, signal: AbortSignal | undefined): Promise<Row[]> {
    const startMs = performance.now()
    this.#running++
    try {
      return await this.#read(this.#statement, params, signal)
    } finally {
      this.#running--
      this.#noteTime(startMs)
    }
  }

  #noteTime(startMs: number): void {
    const nowMs = performance.now()
    this.#wasQuick = nowMs - startMs < quickMs && nowMs > this.#pausedUntilMs
  }

  #depart(lookup: KeyLookup): void {
    const gathered = this.#gathering
    this.#gathering = new Map()
    const weightMax = Math.min(statementWeightMax, this.#source.listLengthMax)
    for (const runs of gathered.values()) {
      for (const party of parties(runs, weightMax)) {
        if (party.length > 1) void this.#together(lookup, party)
        else this.#scatter(party)
      }
    }
  }

  #scatter(runs: readonly Run[]): void {
    for (const { params, signal, resolve, reject } of runs) this.#alone(params, signal).then(resolve, reject)
  }

  async #together(lookup: KeyLookup, runs: readonly Run[]): Promise<void> {
    const startMs = performance.now()
    const stop = takeController()
    const timer = setTimeout(() => stop.abort(abandoned), sharedWaitMs)
    const listening = runs.map(({ signal, reject }) => onAbort(signal, () => reject(signal?.reason)))
    try {
      const { params, deal } = lookup.merge(runs.map(({ question }) => question))
      const answers = deal(await this.#read(lookup.statement, params, stop.signal))
      if (!answers) throw abandoned
      returnController(stop)
      this.#noteTime(startMs)
      for (const [index, rows] of answers.entries()) runs[index]?.resolve(rows)
    } catch {
      // Even a lost connection may be the fault of one key: servers hang up on a statement that is too large.
      this.#pausedUntilMs = performance.now() + pauseMs
      this.#wasQuick = false
      this.#scatter(runs)
    } finally {
      clearTimeout(timer)
      for (const stopListening of listening) stopListening()
    }
  }
}

function* parties(runs: readonly Run[], weightMax: number): Generator<Run[]> {
  let party: Run[] = []
  let weight = 0
  for (const run of runs) {
    weight += run.question.weight
    if (weight > weightMax && party.length > 0) {
      yield party
      party = []
      weight = run.question.weight
    }
    party.push(run)
  }
  yield party
}
