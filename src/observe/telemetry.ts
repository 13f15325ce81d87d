/**
 * Telemetry: the metrics and spans of a federation, and the code that reports each request and each call to a source to
 * them and to the log.
 *
 * Spans go through OpenTelemetry's API. Until the application registers an SDK, the span functions only run their work.
 */

import type { IncomingHttpHeaders } from 'node:http'
import type { Attributes, Span } from '@opentelemetry/api'
import { context, INVALID_SPAN_CONTEXT, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api'
import { Counter, Histogram, Registry } from 'prom-client'
import { codeOf, type EntenteError, type ErrorCode, hasCode, type Logger, messageOf } from '../runtime/index.ts'
import {
  type Branch,
  type Reader,
  type Source,
  type Statement,
  type TableName,
  tablesOf,
  type Write,
} from '../source/index.ts'
import type { Params, Row } from '../values/index.ts'

export interface Observers {
  readonly meters: Meters
  readonly logger: Logger
}

/** `invalid` is a GraphQL request that was refused before it was understood. The last two are the library's calls. */
export type RequestKind = 'query' | 'mutation' | 'invalid' | 'find' | 'transaction'

const buckets = [0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 30]

/** The metrics that are recorded as work happens. Those that describe a state are read when `/metrics` is scraped. */
export class Meters {
  readonly registry = new Registry()
  readonly #requests = this.#histogram('request_duration_seconds', 'Time to answer a request.', 'operation')
  readonly #requestErrors = this.#counter('request_errors_total', 'Requests that failed.', 'operation', 'code')
  readonly #refusals = this.#counter('http_refusals_total', 'HTTP requests that were not let in.', 'status')
  readonly #statements = this.#histogram('statement_duration_seconds', 'Time of a call to a source.', 'source')
  readonly #statementErrors = this.#counter('statement_errors_total', 'Calls that failed.', 'source', 'code')

  request(operation: RequestKind, ms: number, code?: ErrorCode): void {
    this.#requests.observe({ operation }, ms / 1000)
    if (code) this.#requestErrors.inc({ operation, code })
  }

  refusal(status: number): void {
    this.#refusals.inc({ status })
  }

  statement(source: string, ms: number, code?: ErrorCode): void {
    this.#statements.observe({ source }, ms / 1000)
    if (code) this.#statementErrors.inc({ source, code })
  }

  #histogram(name: string, help: string, ...labelNames: string[]): Histogram {
    return new Histogram({ name: `entente_${name}`, help, labelNames, buckets, registers: [this.registry] })
  }

  #counter(name: string, help: string, ...labelNames: string[]): Counter {
    return new Counter({ name: `entente_${name}`, help, labelNames, registers: [this.registry] })
  }
}

const scope = 'entente-db'

/** Whether a span that starts now would be part of a sampled trace. Work in the background never is. */
export const isTraced = (): boolean => trace.getActiveSpan()?.isRecording() === true

/** Runs the work in a span, which starts a trace if there is none. Without an SDK, the work is given no span. */
export function inSpan<T>(name: string, work: (span?: Span) => Promise<T>): Promise<T> {
  const span = trace.getTracer(scope).startSpan(name)
  return span.spanContext() === INVALID_SPAN_CONTEXT ? work() : within(span, () => work(span))
}

/** Runs the work in a span only within a trace. */
export function inChildSpan<T>(name: string, attributes: Attributes, work: () => Promise<T>): Promise<T> {
  return isTraced() ? within(trace.getTracer(scope).startSpan(name, { attributes }), work) : work()
}

/** For a call to another system. The caller ends it. */
function startClientSpan(name: string, attributes: Attributes): Span {
  return trace.getTracer(scope).startSpan(name, { kind: SpanKind.CLIENT, attributes })
}

/** Only the code is recorded, since a message may quote stored values. */
function markFailed(span: Span, code: ErrorCode): void {
  span.setAttribute('error.type', code).setStatus({ code: SpanStatusCode.ERROR })
}

/** Continues the client's trace, unless an instrumented HTTP server already has. */
export function inClientsTrace<T>(headers: IncomingHttpHeaders, work: () => T): T {
  if (headers.traceparent === undefined || trace.getActiveSpan()) return work()
  return context.with(propagation.extract(context.active(), headers), work)
}

async function within<T>(span: Span, work: () => Promise<T>): Promise<T> {
  try {
    return await context.with(trace.setSpan(context.active(), span), work)
  } catch (error) {
    markFailed(span, codeOf(error))
    throw error
  } finally {
    span.end()
  }
}

export interface RequestReport {
  readonly operation: RequestKind
  readonly operationName?: string | undefined
  readonly requestId?: string | undefined
  readonly role?: string | undefined
  readonly ms: number
  /** Why it failed as a whole. */
  readonly code?: ErrorCode | undefined
}

const slowMs = 1_000

export function reportRequest({ meters, logger }: Observers, report: RequestReport, span: Span | undefined): void {
  const { operation, operationName, requestId, role, ms, code } = report
  meters.request(operation, ms, code)
  const traceId = span?.spanContext().traceId
  const fields = { requestId, traceId, operation, operationName, role, ms: Math.round(ms * 100) / 100, code }
  if (ms < slowMs) logger.debug(fields, 'a request ended')
  else logger.info(fields, 'a request was slow')
  if (!span) return
  span.updateName(operationName ? `${operation} ${operationName}` : operation)
  span.setAttributes({ 'entente.operation': operation, 'entente.request.id': requestId, 'entente.role': role })
  if (code) markFailed(span, code)
}

/** The failures that an operator may have to fix. The others are the client's, and their messages are not logged. */
const troubles: ReadonlySet<ErrorCode> = new Set([
  'BAD_CONFIG',
  'SOURCE_UNAVAILABLE',
  'SOURCE_ERROR',
  'LOG_UNAVAILABLE',
  'TIMEOUT',
  'NOT_UNDOABLE',
])

export function logFailure(logger: Logger, error: EntenteError, requestId: string | undefined): void {
  const { code, message, cause } = error
  if (code === 'INTERNAL') logger.error({ requestId, code, err: cause ?? error }, 'a request failed')
  else if (troubles.has(code)) logger.warn({ requestId, code, error: message }, 'a request failed')
}

/** For a call of the library, which rejects when it fails. */
export function observeCall<T>(observers: Observers, operation: RequestKind, call: () => Promise<T>): Promise<T> {
  return inSpan(operation, async (span) => {
    const startedAt = performance.now()
    let code: ErrorCode | undefined
    try {
      return await call()
    } catch (error) {
      code = codeOf(error)
      throw error
    } finally {
      reportRequest(observers, { operation, ms: performance.now() - startedAt, code }, span)
    }
  })
}

type Subject = Statement | Write | 'prepare' | 'commit' | 'rollback'

/** Measures and traces the calls to one source, and logs when it stops and starts answering. */
class SourceCallObserver {
  #isDown = false
  #system: string | undefined

  constructor(
    readonly source: string,
    readonly meters: Meters,
    readonly logger: Logger,
  ) {}

  /** Returns the call's own promise, so that observing it adds no latency. */
  observe<T>(subject: Subject, call: () => Promise<T>): Promise<T> {
    const span = this.#spanOf(subject)
    const startedAt = performance.now()
    const result = call()
    result.then(
      () => this.#succeeded(startedAt, span, subject),
      (error: unknown) => this.#failed(startedAt, span, error),
    )
    return result
  }

  /** A stream lasts until its consumer has taken the last batch, or has left. */
  async *observeStream<T>(subject: Subject, batches: AsyncIterable<T>): AsyncIterable<T> {
    const span = this.#spanOf(subject)
    const startedAt = performance.now()
    let hasFailed = false
    try {
      yield* batches
    } catch (error) {
      hasFailed = true
      this.#failed(startedAt, span, error)
      throw error
    } finally {
      if (!hasFailed) this.#succeeded(startedAt, span, subject)
    }
  }

  /** For a call that is no statement, but shows whether the source can be reached. */
  watch<T>(result: Promise<T>): Promise<T> {
    result.catch((error: unknown) => this.#noteOutage(error))
    return result
  }

  /** Learns `db.system.name`, which is the product's name in lower case. After a failure, the next call tries again. */
  async identify(source: Source): Promise<void> {
    if (this.#system !== undefined) return
    const capabilities = await source.capabilities().catch(() => undefined)
    this.#system ??= capabilities?.engine.split(' ')[0]?.toLowerCase()
  }

  noteAnswer(): void {
    if (!this.#isDown) return
    this.#isDown = false
    this.logger.info({ source: this.source }, 'a source answers again')
  }

  #noteOutage(error: unknown): void {
    if (this.#isDown || !hasCode(error, 'SOURCE_UNAVAILABLE')) return
    this.#isDown = true
    this.logger.warn({ source: this.source, error: messageOf(error) }, 'a source does not answer')
  }

  #succeeded(startedAt: number, span: Span | undefined, subject: Subject): void {
    this.meters.statement(this.source, performance.now() - startedAt)
    // Rolling back succeeds also where the connection is gone.
    if (subject !== 'rollback') this.noteAnswer()
    span?.end()
  }

  #failed(startedAt: number, span: Span | undefined, error: unknown): void {
    const code = codeOf(error)
    this.meters.statement(this.source, performance.now() - startedAt, code)
    this.#noteOutage(error)
    if (span) markFailed(span, code)
    span?.end()
  }

  #spanOf(subject: Subject): Span | undefined {
    if (!isTraced()) return undefined
    const [operation, attributes] = describe(subject)
    return startClientSpan(`${operation} ${this.source}`, {
      'entente.source': this.source,
      'db.system.name': this.#system,
      'db.operation.name': operation,
      ...attributes,
    })
  }
}

/** The attributes include no value of a parameter or of a row. */
function describe(subject: Subject): [operation: string, Attributes] {
  if (typeof subject === 'string') return [subject, {}]
  if (!('select' in subject)) {
    const operation = subject.kind === 'updates' ? 'update' : subject.kind
    return [operation, { 'db.collection.name': nameOf(subject.table.info.name) }]
  }
  const tables = new Set(tablesOf(subject.select).map(({ info }) => nameOf(info.name)))
  return ['read', { 'db.collection.name': [...tables].join(', '), 'db.query.text': subject.text }]
}

const nameOf = ({ schema, table }: TableName): string => (schema ? `${schema}.${table}` : table)

/** Wraps a source, so that its statements, and those of its snapshots and branches, are measured and traced. */
export function observedSource(source: Source, { meters, logger }: Observers): Source {
  const calls = new SourceCallObserver(source.name, meters, logger)
  return {
    name: source.name,
    get listLengthMax() {
      return source.listLengthMax
    },
    get atomicReads() {
      return source.atomicReads
    },
    unnests: source.unnests,
    get recovery() {
      return source.recovery
    },
    read: (statement, params, signal) => calls.observe(statement, () => source.read(statement, params, signal)),
    stream: (statement, params, signal) => calls.observeStream(statement, source.stream(statement, params, signal)),
    async snapshot(signal) {
      const snapshot = await calls.watch(source.snapshot(signal))
      return Object.assign(new ObservedReader(snapshot, calls), { release: () => snapshot.release() })
    },
    begin: (options) => calls.watch(source.begin(options)).then((branch) => new ObservedBranch(branch, calls)),
    ping: () => calls.watch(source.ping()).then(() => calls.noteAnswer()),
    capabilities: () => source.capabilities(),
    outdated: source.outdated?.bind(source),
    tables: () => source.tables(),
    // A table is described before any statement uses it, so the first span already names the system.
    async describe(table) {
      const info = await source.describe(table)
      await calls.identify(source)
      return info
    },
    statistics: (table) => source.statistics(table),
    grade: (filter) => source.grade(filter),
    compile: (select) => source.compile(select),
    waits: () => source.waits(),
    close: () => source.close(),
  }
}

class ObservedReader<Inner extends Reader> implements Reader {
  constructor(
    protected readonly inner: Inner,
    protected readonly calls: SourceCallObserver,
  ) {}

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return this.calls.observe(statement, () => this.inner.read(statement, params, signal))
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    return this.calls.observeStream(statement, this.inner.stream(statement, params, signal))
  }
}

class ObservedBranch extends ObservedReader<Branch> implements Branch {
  readonly write: Branch['write'] = (write, journal) =>
    this.calls.observe(write, () => this.inner.write(write, journal))
  readonly prepare: Branch['prepare'] = (suffix) => this.calls.observe('prepare', () => this.inner.prepare(suffix))
  readonly commit: Branch['commit'] = () => this.calls.observe('commit', () => this.inner.commit())
  readonly rollback: Branch['rollback'] = () => this.calls.observe('rollback', () => this.inner.rollback())
  readonly image: Branch['image'] = (table, identity) => this.inner.image(table, identity)
  readonly swap: Branch['swap'] = (...given) => this.inner.swap(...given)
  readonly checkUndo: Branch['checkUndo'] = async (changes) => this.inner.checkUndo?.(changes)
  readonly runDeferredTriggers = async (): Promise<void> => this.inner.runDeferredTriggers?.()
  readonly mark: Branch['mark'] = (key, note) => this.inner.mark(key, note)
  readonly takeTicket: Branch['takeTicket'] = () => this.inner.takeTicket()
  readonly abandon: Branch['abandon'] = () => this.inner.abandon()
}
