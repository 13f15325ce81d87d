import type { OutgoingHttpHeaders } from 'node:http'
import { responseErrors } from '../graphql/index.ts'
import type { Role } from '../query/index.ts'
import { EntenteError, type ErrorCode } from '../runtime/index.ts'
import type { Reply } from './contract.ts'

/** A failure that has a status of its own. With `retry-after`, it is retryable. */
export class HttpError extends EntenteError {
  constructor(
    readonly status: number,
    code: ErrorCode,
    message: string,
    readonly headers: OutgoingHttpHeaders = {},
  ) {
    super(code, message, { retryable: 'retry-after' in headers })
  }
}

export const tryLater = (code: ErrorCode, message: string): HttpError =>
  new HttpError(503, code, message, { 'retry-after': '1' })

const statusByCode: Partial<Record<ErrorCode, number>> = { UNAUTHENTICATED: 401, FORBIDDEN: 403, INTERNAL: 500 }

export const statusOf = (code: ErrorCode): number => statusByCode[code] ?? 400

export const jsonReply = (status: number, value: unknown): Reply => ({ status, body: JSON.stringify(value) })

export function errorReply(error: EntenteError, role: Role): Reply {
  const body = JSON.stringify({ errors: responseErrors(error, role) })
  if (error instanceof HttpError) return { status: error.status, headers: error.headers, body }
  return { status: error.retryable ? 503 : statusOf(error.code), body }
}
