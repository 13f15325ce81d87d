/**
 * Trino's client protocol: a statement is posted, and then each answer names the address of the next. The package
 * `trino-client` would not do: it repeats no request, takes no abort signal, and follows an address to any host.
 */
import { STATUS_CODES } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { OnProgress } from '../executor/index.ts'
import { EntenteError, type ErrorCode, ignore, messageOf } from '../runtime/index.ts'
import { failureMark } from './sql.ts'

/** Trino answers a poll within a second or so, even with nothing to report. */
const silenceMsMax = 20_000
const cancelMsMax = 5_000
/** How long Trino may go on saying that it is busy, and the pause between tries. */
const busyMsMax = 5_000
const retryMs = 100
const busyStatuses = [429, 502, 503, 504]

interface Page {
  readonly id: string
  readonly nextUri?: string
  readonly data?: readonly unknown[]
  readonly error?: Failure
  readonly stats?: { readonly state: string; readonly progressPercentage?: number; readonly processedRows: number }
}

interface Failure {
  readonly message?: string
  readonly errorName: string
}

export interface QueryListener {
  readonly onRows: (rows: readonly unknown[]) => void
  readonly onProgress?: OnProgress | undefined
  readonly signal?: AbortSignal | undefined
}

export class TrinoClient {
  readonly #origin: string
  readonly #headers: Readonly<Record<string, string>>

  /** The URL may hold a user, a user and a password, or a token in place of the password. */
  constructor(url: string) {
    const { origin, username, password } = new URL(url)
    const [user, secret] = [decodeURIComponent(username), decodeURIComponent(password)]
    // Trino reads these as Latin-1, not as UTF-8.
    const authorization = user
      ? `Basic ${Buffer.from(`${user}:${secret}`, 'latin1').toString('base64')}`
      : `Bearer ${secret}`
    this.#origin = origin
    this.#headers = {
      ...(secret ? { authorization } : { 'x-trino-user': username || 'entente' }),
      'x-trino-source': 'entente',
      'x-trino-time-zone': 'UTC',
      'x-trino-client-capabilities': 'PARAMETRIC_DATETIME',
    }
  }

  /** Runs a statement to its end, and answers with Trino's id for it. One that is left early is cancelled. */
  async run(sql: string, { onRows, onProgress, signal }: QueryListener): Promise<string> {
    let next: string | undefined
    try {
      let page = await this.#page('/v1/statement', { method: 'POST', body: sql }, signal)
      for (;;) {
        next = page.nextUri
        if (page.error) throw errorOf(page.error)
        if (page.data) onRows(page.data)
        const { state = '', progressPercentage = 0, processedRows = 0 } = page.stats ?? {}
        onProgress?.({
          done: progressPercentage / 100,
          text: `Trino: ${state.toLowerCase()}, ${processedRows} rows read`,
        })
        if (next === undefined) return page.id
        page = await this.#page(next, {}, signal)
      }
    } catch (error) {
      if (next !== undefined) this.#cancel(next)
      throw signal?.aborted ? signal.reason : error
    }
  }

  /** If this is lost, Trino drops the query by itself once nobody has polled it for a while. */
  #cancel(address: string): void {
    this.#send(address, { method: 'DELETE', signal: AbortSignal.timeout(cancelMsMax) }).catch(ignore)
  }

  async #page(address: string, request: RequestInit, signal: AbortSignal | undefined): Promise<Page> {
    const deadline = Date.now() + busyMsMax
    for (;;) {
      const silence = AbortSignal.timeout(silenceMsMax)
      const sent = this.#send(address, { ...request, signal: signal ? AbortSignal.any([signal, silence]) : silence })
      const reply = await sent.catch((cause: Error) => {
        // A failed poll is retried. A failed post is not: it may have started the query, and it reports an outage soonest.
        if (!request.method && Date.now() < deadline) return undefined
        throw this.#unavailable(`does not answer: ${messageOf(cause.cause ?? cause)}`)
      })
      if (reply?.status === 200 && reply.body !== '') return this.#parse(reply.body)
      const pauseMs = Number(reply?.headers.get('retry-after')) * 1000 || retryMs
      const isBusy = !reply || reply.status === 200 || busyStatuses.includes(reply.status)
      if (reply && (!isBusy || Date.now() + pauseMs > deadline)) throw this.#refusal(reply.status)
      await sleep(pauseMs, undefined, { signal })
    }
  }

  /** Credentials go only to the configured server, whatever host an answer names. */
  async #send(address: string, request: RequestInit): Promise<{ status: number; headers: Headers; body: string }> {
    const { pathname, search } = new URL(address, this.#origin)
    const response = await fetch(this.#origin + pathname + search, {
      ...request,
      headers: this.#headers,
      redirect: 'manual',
    })
    return { status: response.status, headers: response.headers, body: await response.text() }
  }

  #parse(body: string): Page {
    try {
      const page = JSON.parse(body) as Page
      if (typeof page.id === 'string') return page
    } catch {}
    throw this.#unavailable('answers, but not as Trino does')
  }

  #refusal(status: number): EntenteError {
    const problem = `answers ${status} ${STATUS_CODES[status] ?? ''}`
    if (status !== 401 && status !== 403) return this.#unavailable(problem)
    const message = `Trino at ${this.#origin} ${problem}: check the user and password in analytics.trino`
    return new EntenteError('SOURCE_ERROR', message, { discreet: 'Trino has refused access' })
  }

  #unavailable(problem: string): EntenteError {
    return new EntenteError('SOURCE_UNAVAILABLE', `Trino at ${this.#origin} ${problem}`, {
      discreet: 'Trino is unavailable',
    })
  }
}

const codesByName: readonly (readonly [RegExp, ErrorCode])[] = [
  // Only our own checks call `fail`.
  [/^GENERIC_USER_ERROR$/, 'BAD_SOURCE_VALUE'],
  [/^EXCEEDED_TIME_LIMIT$/, 'TIMEOUT'],
  [
    /^EXCEEDED_|^QUERY_(?:TEXT_TOO_LARGE|HAS_TOO_MANY_STAGES)$|^NUMERIC_VALUE_OUT_OF_RANGE$|_OUT_OF_MEMORY$/,
    'LIMIT_EXCEEDED',
  ],
  [
    /^SERVER_|^NO_NODES_|^REMOTE_(?:HOST|TASK)_|^TOO_MANY_REQUESTS_|^PAGE_TRANSPORT_|^QUERY_QUEUE_FULL$/,
    'SOURCE_UNAVAILABLE',
  ],
]

function errorOf({ errorName, message = errorName }: Failure): EntenteError {
  const discreet = `the query failed on Trino (${errorName})`
  const [, reason] = message.split(failureMark)
  if (reason) return new EntenteError('BAD_SOURCE_VALUE', `Trino: ${reason}`, { discreet })
  const code = codesByName.find(([names]) => names.test(errorName))?.[1] ?? 'SOURCE_ERROR'
  const mayBeCatalog = /_NOT_FOUND$|^TYPE_MISMATCH$/.test(errorName)
  const advice = mayBeCatalog ? '. Does Trino have the files that `entente trino catalogs` writes now?' : ''
  return new EntenteError(code, `Trino: ${message}${advice}`, { discreet })
}
