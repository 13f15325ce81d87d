/**
 * The catalog leaves out the foreign keys and triggers that a user has no right to, and does not say so. MariaDB
 * shows foreign keys only to those with more than SELECT on the whole database; MySQL shows triggers only with TRIGGER.
 */
import { lastOf, plain, type Send } from '../sql/driver/connection.ts'

export interface CatalogVisibility {
  readonly foreignKeys: boolean
  readonly triggers: boolean
  /** The grant that would show everything. */
  readonly remedy: string
}

const wideGrant = /^GRANT (.+?) ON (?:\*|`((?:[^`]|``)+)`)\.\* TO /

const wildcards: Readonly<Record<string, string>> = { '%': '.*', _: '.' }

/** A grant names databases as `LIKE` does. */
function covers(pattern: string, database: string): boolean {
  const escaped = (letter: string): string => `\\u{${letter.codePointAt(0)?.toString(16)}}`
  const source = pattern
    .replaceAll('``', '`')
    .replace(/\\?./gsu, (part) => wildcards[part] ?? escaped(part.replace(/^\\(?=.)/, '')))
  return new RegExp(`^${source}$`, 'su').test(database)
}

export async function catalogVisibility(send: Send, schema: string | undefined): Promise<CatalogVisibility> {
  const results = await send([plain('select database(), version()'), plain('show grants')])
  const [current, version] = results[0]?.rows[0] ?? []
  const privileges = lastOf(results).rows.flatMap((row) => {
    const [, list, pattern = '%'] = wideGrant.exec(String(row)) ?? []
    return list && covers(pattern, schema ?? String(current)) ? list.split(', ') : []
  })
  const has = (...wanted: string[]): boolean => ['ALL PRIVILEGES', ...wanted].some((name) => privileges.includes(name))
  const foreignKeys = has('REFERENCES', 'INSERT', 'UPDATE', 'DELETE', 'TRIGGER')
  if (String(version).includes('MariaDB')) return { foreignKeys, triggers: true, remedy: 'REFERENCES' }
  return { foreignKeys, triggers: has('TRIGGER'), remedy: 'TRIGGER' }
}
