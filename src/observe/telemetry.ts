/** Gives each request its span, its measurements and its line in the log. */
import type { Span } from '@opentelemetry/api'
import { codeOf, type EntenteError, type ErrorCode } from '../runtime/errors.ts'
import type { Logger } from '../runtime/logger.ts'
import type { Meters, RequestKind } from './meters.ts'
import { inSpan, markFailed } from './tracing.ts'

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
