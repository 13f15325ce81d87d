/** What a federation measures as it works. Whatever can be asked for instead is read when `/metrics` is scraped. */
import { Counter, Histogram, Registry } from 'prom-client'
import type { ErrorCode } from '../runtime/errors.ts'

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
