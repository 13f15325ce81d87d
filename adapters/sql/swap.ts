/** Compare and swap of one stored row, which is how a committed write is undone. */
import type { Image } from '../../src/source/write.ts'
import { lastOf, plain } from './connection.ts'
import { tolerating } from './failures.ts'
import type { Command, Parameter } from './language.ts'
import type { StoredRows } from './stored-rows.ts'

export async function swapRow(rows: StoredRows, expected: Image | null, next: Image | null): Promise<boolean> {
  const subject = expected ?? next
  if (!subject) return true
  const [found, ...others] = await rows.current([subject])
  if (!expected) return !found && attempt(rows, insertOf(rows, subject))
  if (!found || others.length > 0 || differing(found, expected).length > 0) return false
  const changed = next ? differing(found, next) : Object.keys(found)
  if (changed.length === 0) return true
  if (await referredTo(rows, found, changed, next === null)) return false
  return attempt(rows, next ? updateOf(rows, found, next, changed) : rows.deleteOf(found))
}

/** A column that only one of the images has was added or dropped in between, and says nothing. */
const differing = (found: Image, wanted: Image): string[] =>
  Object.keys(found).filter((name) => Object.hasOwn(wanted, name) && wanted[name] !== found[name])

/** Whether a cascade would change other rows. A key that only restricts refuses the statement by itself. */
async function referredTo(
  rows: StoredRows,
  image: Image,
  names: readonly string[],
  deleting: boolean,
): Promise<boolean> {
  for (const referrer of rows.table.referrers) {
    const action = deleting ? referrer.onDelete : referrer.onUpdate
    if (action === 'none' || !referrer.targetColumns.some((name) => names.includes(name))) continue
    const [child, children] = await rows.referring(referrer, [image])
    if (children.some((other) => child.table.id !== rows.table.id || rows.keyOf(other) !== rows.keyOf(image)))
      return true
  }
  return false
}

const writable = (rows: StoredRows, image: Image): string[] =>
  rows.columns.filter(({ name, computed }) => !computed && Object.hasOwn(image, name)).map(({ name }) => name)

function insertOf(rows: StoredRows, image: Image): Command {
  const { quote } = rows.workspace.server.driver.language
  const names = writable(rows, image)
  const params: Parameter[] = []
  const values = names.map((name) => rows.bind(name, image, params)).join(', ')
  const { sql, overriding = '' } = rows.table
  return { sql: `insert into ${sql} (${names.map(quote).join(', ')})${overriding} values (${values})`, params }
}

/** A column that the engine would stamp is set too, even to the value that it has. */
function updateOf(rows: StoredRows, found: Image, next: Image, changed: readonly string[]): Command {
  const { quote } = rows.workspace.server.driver.language
  const names = writable(rows, next).filter((name) => changed.includes(name) || rows.volatile.includes(name))
  const params: Parameter[] = []
  const assignments = names.map((name) => `${quote(name)} = ${rows.bind(name, next, params)}`).join(', ')
  return { sql: `update ${rows.table.sql} set ${assignments} where ${rows.only(found, params)}`, params }
}

const savepoint = plain('savepoint entente_swap')
const backToSavepoint = plain('rollback to savepoint entente_swap')
/** A deferred constraint would refuse only the commit, and so every other row's swap too. */
const immediately = plain('set constraints all immediate')
const release = plain('release savepoint entente_swap')

/** A constraint that refuses the old row tells of a later write, such as one that took its unique value. */
async function attempt({ workspace: { send, server } }: StoredRows, command: Command): Promise<boolean> {
  const { spoils } = server.driver
  const results = await send(spoils ? [immediately, savepoint, command] : [command]).catch(
    tolerating(undefined, 'CONSTRAINT_VIOLATION'),
  )
  if (spoils) await send(results ? [release] : [backToSavepoint, release])
  return results !== undefined && lastOf(results).count === 1
}
