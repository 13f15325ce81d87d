import pg from 'pg'
import { ignore } from '../../src/values/async.ts'
import { must } from '../../src/values/errors.ts'
import { answerMsMax, patienceMs } from '../sql/bounds.ts'
import { type Connection, plain, type Request, type Result, type Sink } from '../sql/connection.ts'
import { deadline, silent } from '../sql/deadline.ts'
import { engineFailure, failure } from '../sql/failures.ts'
import { isFatal, translate } from './errors.ts'
import { Exchange, Statements } from './exchange.ts'

/** What the language and the images rely on, whatever the server's and the user's defaults are. */
const settings = {
  client_encoding: 'UTF8',
  TimeZone: 'UTC',
  DateStyle: 'ISO, YMD',
  IntervalStyle: 'postgres',
  bytea_output: 'hex',
  extra_float_digits: '3',
  standard_conforming_strings: 'on',
  default_transaction_isolation: 'read committed',
  lock_timeout: patienceMs,
}

const setup = plain(`select pg_backend_pid(),
  (select backend_start from pg_stat_get_activity(pg_backend_pid())),
  case current_setting('synchronous_commit') when 'off' then set_config('synchronous_commit', 'on', false) end,
  ${Object.entries(settings).map(([name, value]) => `set_config('${name}', '${value}', false)`)}`)

const parametersMax = 65_535

export class PostgresConnection implements Connection {
  id = ''
  /** With the process id, which the system uses again, this tells the session from all others. */
  startedAt = ''
  alive = true
  readonly #source: string
  readonly #client: pg.Client
  readonly #statements = new Statements()
  #busy = false

  private constructor(source: string, config: pg.ClientConfig) {
    this.#source = source
    this.#client = new pg.Client(config).on('error', () => void this.destroy())
  }

  static async open(source: string, config: pg.ClientConfig, readOnly: boolean): Promise<PostgresConnection> {
    const connection = new PostgresConnection(source, config)
    let late = false
    const met = deadline(answerMsMax, () => {
      late = true
      void connection.destroy()
    })
    try {
      await connection.#client.connect()
      const [result] = await connection.send(
        readOnly ? [setup, plain('set default_transaction_read_only = on')] : [setup],
      )
      ;[connection.id, connection.startedAt] = must(result?.rows[0]) as [string, string]
      return connection
    } catch (error) {
      void connection.destroy()
      if (late) throw silent(source)
      throw error instanceof pg.DatabaseError
        ? engineFailure(source, 'SOURCE_UNAVAILABLE', error)
        : translate(source, error)
    } finally {
      met()
    }
  }

  send(requests: readonly Request[], sink?: Sink): Promise<Result[]> {
    return new Promise((resolve, reject) => {
      const refusal = this.#refusal(requests)
      if (refusal) return reject(refusal)
      this.#busy = true
      const answer = {
        resolve: (results: Result[]): void => {
          this.#busy = false
          resolve(results)
        },
        reject: (error: unknown): void => {
          if (isFatal(error)) void this.destroy()
          this.#busy = false
          reject(translate(this.#source, error))
        },
      }
      this.#client.query(new Exchange(this.#statements, requests, sink, answer))
    })
  }

  #refusal(requests: readonly Request[]): Error | undefined {
    if (!this.alive) return failure(this.#source, 'SOURCE_UNAVAILABLE', 'the connection was lost')
    return requests.some(({ params }) => params.length > parametersMax)
      ? failure(this.#source, 'LIMIT_EXCEEDED', `a statement has more than ${parametersMax} values`)
      : undefined
  }

  /** Says goodbye if the server is listening, so that it logs no broken connection. */
  async destroy(): Promise<void> {
    if (!this.alive) return
    this.alive = false
    if (this.id && !this.#busy) this.#client.end().catch(ignore)
    this.#client.connection.stream.destroy()
  }
}
