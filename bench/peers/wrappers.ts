import pg from 'pg'
import { timed } from '../harness/rounds.ts'
import { sql, type Urls } from '../harness/sql.ts'

const canceled = '57014'

export const hasWrappers = async ({ postgres }: Urls) =>
  (await sql(postgres, "select from pg_available_extensions where name = 'mysql_fdw'")).length > 0

/** PostgreSQL itself as the federation: its own tables in `public`, and MariaDB's through mysql_fdw in `mysql`. */
export async function startWrappers(urls: Urls, limitMs: number) {
  const { hostname, port, username, password, pathname } = new URL(urls.mysql)
  const client = new pg.Client(urls.postgres)
  await client.connect()
  const remove = 'drop extension if exists mysql_fdw cascade; drop schema if exists mysql'
  await client.query(`${remove}; create extension mysql_fdw; create schema mysql;
    create server mysql foreign data wrapper mysql_fdw
      options (host '${hostname}', port '${port || 3306}', use_remote_estimate 'true', fetch_size '10000');
    create user mapping for current_user server mysql options (username '${username}', password '${password}');
    import foreign schema ${pathname.slice(1)} from server mysql into mysql;
    set statement_timeout = ${limitMs}`)
  return {
    /** Has no rows if it was cut off. */
    async run(text: string): Promise<{ rows?: unknown[][]; ms: number }> {
      try {
        const { result, ms } = await timed(() => client.query({ text, rowMode: 'array' }))
        return { rows: result.rows, ms }
      } catch (error) {
        if (error.code !== canceled) throw error
        return { ms: limitMs }
      }
    },
    async stop() {
      await client.query(remove).finally(() => client.end())
    },
  }
}
