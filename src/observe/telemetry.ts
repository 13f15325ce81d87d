/** Metrics, spans and log lines, and the reporting of each request to all three. */

import type { IncomingHttpHeaders } from 'node:http'
import {
  type Attributes,
  context,
  INVALID_SPAN_CONTEXT,
  propagation,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api'
import { Counter, Histogram, Registry } from 'prom-client'
import { codeOf, type EntenteError, type ErrorCode, type Logger } from '../runtime/index.ts'

export interface Observers {
  readonly meters: Meters
  readonly logger: Logger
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

/** The failures that an operator may have to cure. The others are the client's, and only it is told their message. */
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

// What a federation measures as it works. Whatever can be asked for instead is read when `/metrics` is scraped.

/** `invalid` is a GraphQL request that was refused before it was understood. The last two are the library's calls. */
export type RequestKind = 'query' | 'mutation' | 'invalid' | 'find' | 'transaction'

const buckets = [0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 30]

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

// Spans, through OpenTelemetry's API. Until the application registers an SDK, each function here only runs its work.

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
export function startClientSpan(name: string, attributes: Attributes): Span {
  return trace.getTracer(scope).startSpan(name, { kind: SpanKind.CLIENT, attributes })
}

/** Only the code is told, since a message may quote stored values. */
export function markFailed(span: Span, code: ErrorCode): void {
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
