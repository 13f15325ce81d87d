/**
 * Opens connections to PostgreSQL, for sources and for the decision log: picks the host and the encryption that the URL
 * asks for, detects a pooler, and applies the settings that the caller relies on.
 *
 * A direct connection applies them once. A pooler may run each transaction on another backend, where other clients have
 * left their own, so there each transaction uses `set local`. Unlike `select set_config(…)`, that takes no snapshot, so
 * a serializable transaction can still wait for a table lock first.
 */

import { randomBytes } from 'node:crypto'
import pg from 'pg'
import { ignore, must } from '../../src/runtime/index.ts'
import { serverAnswerMsMax } from '../sql/bounds.ts'
import { deadline } from '../sql/driver/connection.ts'
import type { ConnectionTarget, ServerKind } from './url.ts'

/** A server process. The system uses a process id again, so the start time is needed to tell it from all others. */
export interface Backend {
  readonly pid: string
  readonly startedAt: string
  /** The name of a statement that is prepared on this backend and on no other. */
  readonly statement: string
}

/** An open connection. It has a backend of its own, or else goes through a pooler and sets up each transaction. */
export type OpenedClient = { readonly client: pg.Client } & (
  | { readonly backend: Backend; readonly setup?: undefined }
  | { readonly backend?: undefined; readonly setup: TransactionSetup }
)

interface ServerState {
  readonly readOnly: boolean
  readonly standby: boolean
}

const isOfKind: Readonly<Record<Exclude<ServerKind, 'prefer-standby'>, (state: ServerState) => boolean>> = {
  any: () => true,
  'read-write': ({ readOnly }) => !readOnly,
  'read-only': ({ readOnly }) => readOnly,
  primary: ({ standby }) => !standby,
  standby: ({ standby }) => standby,
}

export class Connector {
  /** Whether a pooler is in between. Once set, it stays: treating a server as a pooler is only slower. */
  pooled: boolean
  readonly #target: ConnectionTarget
  /** The last host that answered comes first, so that connections stay with one server while it is suitable. */
  #hosts: readonly pg.ClientConfig[]

  constructor(target: ConnectionTarget) {
    this.#target = target
    this.#hosts = target.hosts
    this.pooled = target.pooled
  }

  /** Fails with the driver's or the server's own error. */
  async connect(options: PostgresSessionOptions): Promise<OpenedClient> {
    const { serverKind, settings } = this.#target
    const session = { ...options, settings: { ...settings, ...options.settings } }
    const failures: unknown[] = []
    for (const kind of serverKind === 'prefer-standby' ? (['standby', 'any'] as const) : [serverKind]) {
      for (const host of this.#hosts) {
        try {
          const link = await this.#openAt(host, kind, session)
          this.#hosts = [host, ...this.#hosts.filter((other) => other !== host)]
          return link
        } catch (error) {
          // A server at its connection limit is still the right one, and the caller waits for it.
          if (isConnectionLimit(error)) throw error
          failures.push(error)
        }
      }
    }
    throw failures.length === 1 ? failures[0] : Object.assign(new AggregateError(failures), codeOfAll(failures))
  }

  async #openAt(
    host: pg.ClientConfig,
    kind: keyof typeof isOfKind,
    session: PostgresSessionOptions,
  ): Promise<OpenedClient> {
    let client: pg.Client | undefined
    const cancelDeadline = deadline(serverAnswerMsMax, () =>
      client?.connection.stream.destroy(Object.assign(new Error('the server does not answer'), { code: 'ETIMEDOUT' })),
    )
    try {
      const link = await this.#negotiate((ssl) => {
        client?.connection.stream.destroy()
        client = new pg.Client({ ...host, ssl }).on('error', ignore)
        return client
      }).then((connected) => this.#setUp(connected, session))
      if (isOfKind[kind](link)) return link
      disconnect(link.client, true)
      throw new Error(`${link.client.host} port ${link.client.port} does not match target_session_attrs=${kind}`)
    } catch (error) {
      client?.connection.stream.destroy()
      throw error
    } finally {
      cancelDeadline()
    }
  }

  /** Goes on to the next encryption only if the server turns down this one. */
  async #negotiate(create: (ssl: pg.ClientConfig['ssl']) => pg.Client): Promise<pg.Client> {
    let failure: unknown
    for (const ssl of this.#target.encryptions) {
      const client = create(ssl)
      try {
        await (this.#target.requiresChannelBinding ? connectWithChannelBinding(client) : client.connect())
        return client
      } catch (error) {
        const lacksTls = error instanceof Error && error.message === 'The server does not support SSL connections'
        if (!lacksTls && !isTurnedDown(error)) throw withCertificateHint(error)
        if (!lacksTls || !failure) failure = error
      }
    }
    throw failure
  }

  /** A server tells a new client its process id. A pooler has to make one up, since it has many or none yet. */
  async #setUp(client: pg.Client, session: PostgresSessionOptions): Promise<OpenedClient & ServerState> {
    const ask = askerOf(client)
    const [serving] = await ask(['select pg_catalog.pg_backend_pid()'])
    this.pooled ||= Number(serving) !== (client as pg.Client & { processID: number }).processID
    if (this.pooled) return { client, ...(await probeTransactionSetup(ask, session)) }
    const statement = `entente_${randomBytes(8).toString('hex')}`
    // This reaches the same backend as the settings. Being empty, the statement takes no snapshot when it is bound.
    client.connection.parse({ name: statement, text: '', types: [] }, false)
    const [pid, startedAt, readOnly, standby] = await ask([
      ...assignments('session', { ...session.settings, application_name: session.applicationName }),
      "set default_transaction_isolation = 'read committed'",
      ...(session.readOnly ? ['set default_transaction_read_only = on'] : []),
      `select pg_backend_pid(), (select backend_start from pg_stat_get_activity(pg_backend_pid())),
         current_setting('transaction_read_only'), pg_is_in_recovery(),
         case current_setting('synchronous_commit') when 'off' then set_config('synchronous_commit', 'on', false) end`,
    ])
    const backend = { pid: must(pid), startedAt: must(startedAt), statement }
    return { client, backend, readOnly: readOnly === 'on', standby: standby === 't' }
  }
}

const asText = { getTypeParser: () => String }

const askerOf =
  (client: pg.Client): RunStatements =>
  async (statements) => {
    const results = await client.query({ text: statements.join('; '), rowMode: 'array', types: asText })
    return [results].flat().flatMap(({ rows }) => rows)[0] ?? []
  }

/** Disconnects cleanly if the server is idle, so that it logs no broken connection. */
export function disconnect(client: pg.Client, listening: boolean): void {
  if (listening) client.end().catch(ignore)
  client.connection.stream.destroy()
}

/** Whether the connection limit of the server, the database, the user or PgBouncer was hit. */
export const isConnectionLimit = (error: unknown): boolean =>
  error instanceof pg.DatabaseError &&
  (error.code === '53300' || error.message.startsWith('no more connections allowed'))

/** Whether the connection was rejected by `pg_hba.conf`, or by a pooler, which has one code for all its errors. */
const isTurnedDown = (error: unknown): boolean =>
  error instanceof pg.DatabaseError && (error.code === '28000' || error.code === '08P01') && !isConnectionLimit(error)

/** The code that several errors share, so that hosts which all hang are known as hanging. */
function codeOfAll(errors: readonly unknown[]): { code?: string } {
  const [code, ...others] = new Set(errors.map((error) => (error as NodeJS.ErrnoException).code))
  return code && others.length === 0 ? { code } : {}
}

function withCertificateHint(error: unknown): unknown {
  if (!/SELF_SIGNED|^UNABLE_TO_(?:VERIFY|GET_ISSUER)/.test((error as NodeJS.ErrnoException).code ?? '')) return error
  const hint = "name the provider's certificate authority in sslrootcert, or use sslmode=no-verify to skip the check"
  return Object.assign(error as Error, { message: `${(error as Error).message}; ${hint}` })
}

/**
 * pg uses channel binding if the server offers it, and otherwise does as it is asked. These listeners run before pg's
 * own, so the socket is closed before a password could be sent in any other way.
 */
async function connectWithChannelBinding(client: pg.Client): Promise<void> {
  const { connection } = client
  const refusal = new Error('the server did not authenticate with channel binding, and channel_binding is require')
  const refuse = (): void => void connection.stream.destroy(refusal)
  let completed = false
  connection
    .on('authenticationCleartextPassword', refuse)
    .on('authenticationMD5Password', refuse)
    .on('authenticationSASL', ({ mechanisms }: { mechanisms: string[] }) => {
      if (!mechanisms.includes('SCRAM-SHA-256-PLUS')) refuse()
    })
    // pg fails the connection if the server's proof in this message is wrong.
    .on('authenticationSASLFinal', () => {
      completed = true
    })
  await client.connect()
  if (!completed) throw refusal
}

export interface PostgresSessionOptions {
  /** For a direct connection. It is not sent at start-up, because a pooler would leave it on its backends. */
  readonly applicationName: string
  readonly readOnly: boolean
  readonly settings: Readonly<Record<string, string | number>>
}

/** How a transaction starts behind a pooler. */
export interface TransactionSetup {
  /** More transaction modes may be appended after a comma, and take precedence. */
  readonly begin: string
  readonly settings: readonly string[]
}

/** Runs statements in one round trip, and returns the first row among their results, as text. */
export type RunStatements = (statements: readonly string[]) => Promise<readonly (string | undefined)[]>

/** What another client could have set that changes who we are, what a statement does, or how long it may take. */
const resetToDefault = [
  'statement_timeout',
  'idle_in_transaction_session_timeout',
  'lock_timeout',
  'session_authorization',
  'role',
  'row_security',
  'array_nulls',
  'transform_null_equals',
  'quote_all_identifiers',
  'gin_fuzzy_search_limit',
  'lc_monetary',
  'xmloption',
]

export const assignments = (scope: 'session' | 'local', settings: PostgresSessionOptions['settings']): string[] =>
  Object.entries(settings).map(([name, value]) => `set ${scope} ${name} = ${pg.escapeLiteral(String(value))}`)

const resets = (names: readonly string[]): string[] => names.map((name) => `set local ${name} to default`)

/** Reads the defaults of the server, the database and the user, ignoring what other clients have set on the backend. */
async function probeTransactionSetup(
  ask: RunStatements,
  session: PostgresSessionOptions,
): Promise<{ setup: TransactionSetup; readOnly: boolean; standby: boolean }> {
  const { search_path: _, ...settings } = session.settings
  const [readOnlyByDefault, recovering, synchronous, superuser, schemas = '[]'] = await ask([
    'begin',
    ...resets([...resetToDefault, 'search_path', 'default_transaction_read_only', 'synchronous_commit']),
    ...assignments('local', session.settings),
    `select current_setting('default_transaction_read_only'), pg_is_in_recovery(), current_setting('synchronous_commit'),
       current_setting('is_superuser'), to_json(current_schemas(false))`,
    'commit',
  ])
  const standby = recovering === 't'
  const readOnly = standby || readOnlyByDefault === 'on'
  const path: string[] = JSON.parse(schemas)
  const setup = {
    begin: `begin isolation level read committed, not deferrable, read ${readOnly || session.readOnly ? 'only' : 'write'}`,
    settings: [
      // Only a superuser can turn triggers and foreign keys off, or on again.
      ...resets(
        [...resetToDefault, ...(superuser === 'on' ? ['session_replication_role'] : [])].filter(
          (name) => !(name in settings),
        ),
      ),
      ...assignments('local', { ...settings, synchronous_commit: synchronous === 'off' ? 'on' : String(synchronous) }),
      // Unless it is named last, the schema of another client's temporary tables is searched first.
      `set local search_path = ${path.length > 0 ? [...path, 'pg_temp'].map(pg.escapeLiteral).join(', ') : "''"}`,
    ],
  }
  return { setup, readOnly, standby }
}
