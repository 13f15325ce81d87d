/** Finds the features of a PostgreSQL table that affect writes and undo: triggers, rules, policies and foreign keys. */

import type { ReferentialAction, RunSql, SqlTable } from '../sql/compiler/contract.ts'
import { tolerating } from '../sql/driver/connection.ts'
import type { CaptureObstacle } from '../sql/introspection/describe.ts'
import {
  calledFunctionsSql,
  jsonListSql,
  type KeyRecord,
  keyColumnsSql,
  membersSql,
  nameOf,
  policyApplies,
  qualified,
  records,
  repeatsKeySql,
  schemaOf,
  typesSql,
} from './catalog.ts'

interface ReferrerRecord extends KeyRecord {
  readonly namespace: string
  readonly onDelete: string
  readonly onUpdate: string
  readonly deferrable: boolean
  readonly indexed: boolean
  readonly validated: boolean
}

/** A key that is `NOT ENFORCED`, as PostgreSQL 18 allows, does nothing. */
const referrersSql = `
  select ${schemaOf('o')} as schema, nspname as namespace, o.relname as table, ${keyColumnsSql},
    confdeltype as "onDelete", confupdtype as "onUpdate", condeferrable as deferrable, convalidated as validated,
    exists (select from pg_index where indrelid = conrelid and indkey[0] = conkey[1] and indisvalid and indpred is null) as indexed
  from pg_constraint k join pg_class o on o.oid = conrelid join pg_namespace n on n.oid = o.relnamespace
  where confrelid = c.oid and contype = 'f' and not ${repeatsKeySql('conrelid')}
    and to_jsonb(k) ->> 'conenforced' is distinct from 'false'
  order by conname, o.oid`

interface TriggerRecord {
  /** Before each row, where a trigger can skip the row. */
  readonly beforeInsert: boolean
  readonly beforeChange: boolean
  readonly deferred: boolean
  readonly source: string
}

/** The bits of `tgtype` are: 1 for each row, 2 before, 4 insert, 8 delete, 16 update, 64 instead of. */
const triggersSql = `
  select tgtype & 5 = 5 and tgtype & 66 <> 0 as "beforeInsert",
    tgtype & 1 = 1 and tgtype & 66 <> 0 and tgtype & 24 <> 0 as "beforeChange", tginitdeferred as deferred,
    case when prosrc ~* 'notify' then prosrc else '' end as source
  from pg_trigger join pg_proc p on p.oid = tgfoid
  where tgrelid = any(members) and not tgisinternal and tgenabled <> 'D'`

interface RuleRecord {
  readonly replacesInsert: boolean
  /** Its action is an insert with `RETURNING`, whose count and rows the server gives as the statement's. */
  readonly returnsInsert: boolean
  readonly notifies: boolean
}

const rulesSql = `
  select ev_type = '3' and is_instead as "replacesInsert",
    pg_get_ruledef(oid) ~ 'DO INSTEAD\\s+INSERT INTO' and ev_action::text ~ ':returningList [(]' as "returnsInsert",
    ev_action::text ~ 'NOTIFY' as notifies
  from pg_rewrite where ev_class = any(members) and ev_type <> '1'`

interface PolicyRecord {
  /** `r` for select, `w` for update, `*` for all. */
  readonly command: string
  readonly permissive: boolean
  readonly condition: string
}

const policiesSql = `
  select polcmd as command, polpermissive as permissive, pg_get_expr(polqual, polrelid) as condition
  from pg_policy where polrelid = c.oid and polqual is not null and ${policyApplies}`

/** Only a volatile function may write. Those in C, such as an extension's makers of UUIDs, are taken not to. */
const writingFunctionSql = `
  select min(proname::text) from pg_proc join pg_language l on l.oid = prolang
  where pg_proc.oid = any(${calledFunctionsSql}) and provolatile = 'v' and lanname not in ('c', 'internal')`

interface BehaviourRecord {
  readonly kind: string
  readonly referrers: ReferrerRecord[]
  readonly triggers: TriggerRecord[]
  readonly rules: RuleRecord[]
  readonly policies: PolicyRecord[]
  readonly writingFunction: string | null
  readonly rowSecurity: boolean
  readonly membersHaveRowSecurity: boolean
  readonly hasChildren: boolean
  readonly hasParent: boolean
  readonly foreign: boolean
  readonly keysDisabled: boolean
  readonly keysToPartitions: boolean
  readonly deferrableKey: boolean
  readonly readsAll: boolean
  readonly updatable: boolean
  readonly version: number
}

const behaviourSql = `
  select relkind as kind, ${jsonListSql(referrersSql)} as referrers, ${jsonListSql(triggersSql)} as triggers,
    ${jsonListSql(rulesSql)} as rules, ${jsonListSql(policiesSql)} as policies, (${writingFunctionSql}) as "writingFunction",
    row_security_active(c.oid) as "rowSecurity",
    exists (select from pg_class m where m.oid = any(members) and m.relrowsecurity) as "membersHaveRowSecurity",
    exists (select from pg_inherits where inhparent = c.oid) as "hasChildren",
    exists (select from pg_inherits where inhrelid = c.oid) as "hasParent",
    exists (select from pg_class m where m.oid = any(members) and m.relkind = 'f') as foreign,
    exists (select from pg_trigger where tgrelid = any(members) and tgisinternal and tgenabled <> 'A'
            and (tgenabled <> 'O' or current_setting('session_replication_role') = 'replica')) as "keysDisabled",
    exists (select from pg_constraint where confrelid = any(members) and confrelid <> c.oid and conparentid = 0
            and not (confdeltype in ('a', 'r') and confupdtype in ('a', 'r'))) as "keysToPartitions",
    exists (select from pg_index where indrelid = c.oid and indisprimary and not indimmediate) as "deferrableKey",
    not exists (select from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped
                and not has_column_privilege(c.oid, attnum, 'select')) as "readsAll",
    has_any_column_privilege(c.oid, 'update')
      and (relkind in ('r', 'p') or relkind = 'v' and pg_relation_is_updatable(c.oid, false) <> 0) as updatable,
    current_setting('server_version_num')::int as version
  from pg_class c, lateral (select ${membersSql} as members, ${typesSql} as types offset 0) as family
  where c.oid = $1`

export interface PostgresWriteBehaviour
  extends Pick<
    SqlTable,
    | 'triggers'
    | 'referrers'
    | 'redirectsInserts'
    | 'keysUnenforced'
    | 'rewritesRows'
    | 'deferredTriggers'
    | 'sharesRows'
    | 'rowLocks'
    | 'maySkipRows'
    | 'unpreparableBecause'
  > {
  readonly obstacles: readonly CaptureObstacle[]
}

/** `undefined` if the table has just been dropped. */
export async function behaviourOf(run: RunSql, oid: string, sql: string): Promise<PostgresWriteBehaviour | undefined> {
  const [found] = await records<BehaviourRecord>(run, behaviourSql, [oid])
  if (!found) return undefined
  const { kind, triggers, rules, hasChildren, foreign, writingFunction } = found
  const isParent = hasChildren && kind !== 'p'
  // A view's rows are filtered by the policies for its owner, which this user cannot evaluate.
  const rowSecurity = found.rowSecurity || (kind === 'v' && found.membersHaveRowSecurity)
  const locksHideRows = rowSecurity && !(kind !== 'v' && updatesReachAll(found.policies))
  const redirectsInserts =
    rules.some(({ replacesInsert }) => replacesInsert) ||
    (isParent && triggers.some(({ beforeInsert }) => beforeInsert))
  const referrers = found.referrers.map((key) => ({
    id: qualified({ schema: key.namespace, table: key.table }),
    table: nameOf(key),
    columns: key.columns,
    targetColumns: key.targetColumns,
    onDelete: actions[key.onDelete] ?? 'none',
    onUpdate: actions[key.onUpdate] ?? 'none',
    deferrable: key.deferrable,
    indexed: key.indexed,
    validated: key.validated,
  }))
  return {
    referrers,
    // A foreign table may have triggers at its own server.
    triggers: triggers.length + rules.length > 0 || foreign || found.keysToPartitions || writingFunction !== null,
    // A view does not show the defaults of its tables, so only its rule's `RETURNING` can tell a generated key.
    redirectsInserts:
      redirectsInserts && !(kind === 'v' && rules.some((rule) => rule.replacesInsert && rule.returnsInsert)),
    keysUnenforced: isParent || redirectsInserts,
    rewritesRows: triggers.some(({ beforeInsert, beforeChange }) => beforeInsert || beforeChange),
    deferredTriggers: triggers.some(({ deferred }) => deferred),
    sharesRows: found.hasParent || isParent,
    rowLocks: found.updatable && !locksHideRows && (kind !== 'v' || (await canLockView(run, sql))),
    maySkipRows: rowSecurity || rules.length > 0 || triggers.some(({ beforeChange }) => beforeChange),
    unpreparableBecause: unpreparableBecause(found),
    obstacles: [
      triggers.length > 0 && 'it has a trigger',
      rules.length > 0 && 'it has a rule',
      writingFunction !== null &&
        `a default or a check calls the volatile function ${writingFunction}, which may write`,
      rowSecurity && 'it has row-level security',
      isParent && 'other tables inherit from it',
      foreign && 'it is a foreign table, or has one as a partition',
      found.keysToPartitions && 'a foreign key cascades from one of its partitions',
      found.keysDisabled && 'the triggers of its foreign keys are disabled',
      found.deferrableKey && 'its primary key is deferrable',
      kind === 'p' &&
        found.version < 150_000 &&
        referrers.some(({ onDelete }) => onDelete !== 'none') &&
        'before PostgreSQL 15, a row that changes partition cascades as a delete',
      !found.readsAll && 'this user may not read all its columns',
      !found.updatable && 'this user may not lock its rows',
    ],
  }
}

/** A view that rules make updatable may have an outer join or a grouping, which a locking read refuses. */
const canLockView = (run: RunSql, sql: string): Promise<boolean> =>
  run(`explain select from ${sql} for update`).then(() => true, tolerating(false, 'SOURCE_ERROR', 'READ_ONLY'))

const actions: Readonly<Record<string, ReferentialAction>> = { c: 'cascade', n: 'set null', d: 'set default' }

/**
 * Whether the policies are sure to let an update see every row that a select sees. A locking read obeys the policies
 * for updates, and leaves out in silence the rows that fail them.
 */
function updatesReachAll(policies: readonly PolicyRecord[]): boolean {
  const conditions = (wanted: string, kind: boolean): string[] =>
    policies
      .filter(({ command, permissive }) => (command === wanted || command === '*') && permissive === kind)
      .map(({ condition }) => condition)
  const granted = conditions('w', true)
  return (
    (granted.includes('true') || conditions('r', true).every((condition) => granted.includes(condition))) &&
    conditions('w', false).every((condition) => conditions('r', false).includes(condition))
  )
}

const commentsAndStrings = /--.*|\/\*[\s\S]*?\*\/|'[^']*'/g
const notification = /\bnotify\s+["\w]|\bpg_notify\s*\(/i

/** A function that notifies only through another is found out when the branch fails to prepare. */
function unpreparableBecause({ foreign, triggers, rules }: BehaviourRecord): string | undefined {
  if (foreign) return 'it is a foreign table, or keeps rows in one'
  if (rules.some(({ notifies }) => notifies)) return 'it has a rule that sends NOTIFY'
  const notifies = triggers.some(({ source }) => notification.test(source.replace(commentsAndStrings, ' ')))
  return notifies ? 'it has a trigger that sends NOTIFY' : undefined
}
