/**
 * The run-time parameters that statements rely on. A direct connection sets them once. A pooler may run each
 * transaction on another backend, where other clients have left their own, so there each transaction sets them with
 * `set local`, which ends with it. Unlike `select set_config(…)`, that takes no snapshot, so a serializable transaction
 * can still wait for a table lock first.
 */
import pg from 'pg'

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

/** Runs statements in one round trip, and answers the first row among their results, as text. */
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

/** Reads the defaults of the server, the database and the user from under whatever the backend has been left with. */
export async function probeTransactionSetup(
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
