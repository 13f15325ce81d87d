/** Spans, through OpenTelemetry's API. Until the application registers an SDK, each function here only runs its work. */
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
import { codeOf, type ErrorCode } from '../runtime/errors.ts'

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
