/** The tables of a log in PostgreSQL. They go in the first schema of the session's search path. */

export const formatVersion = 1

/**
 * Every write is one call of `entente_log_write`, so a frozen owner is never inside a transaction, and holds no lock.
 * Its first statement is the fence. It fails once a later epoch has begun, and it numbers the owner's writes, so that
 * one whose connection was given up cannot land after the next.
 *
 * The lease has a row of its own, so that a long write does not delay its renewal.
 */
export const schema = `
  create table entente_log (id text not null, format integer not null, epoch integer not null, turn bigint not null, moved_to text);
  create table entente_log_lease (
    epoch integer not null, expires timestamptz not null, session integer, pid integer, note jsonb, gateway jsonb
  );
  create table entente_log_reigns (epoch integer primary key);
  create table entente_log_entries (
    attempt text collate "C" not null, position bigint not null, at timestamptz not null, entry text not null,
    checksum text not null, primary key (attempt, position)
  );
  create table entente_log_receipts (
    key text collate "C" primary key, fingerprint text not null, answer text not null, expires timestamptz not null
  );
  create index entente_log_receipts_by_expiry on entente_log_receipts (expires);
  alter table entente_log replica identity full;
  alter table entente_log_lease replica identity full;

  create function entente_log_write(own_epoch integer, own_turn bigint, commands jsonb) returns boolean
  language plpgsql as $$
  declare
    c jsonb;
  begin
    update entente_log set turn = own_turn where epoch = own_epoch and turn < own_turn;
    if not found then return false; end if;
    for c in select jsonb_array_elements(commands) loop
      case c->>0
        when 'add' then
          insert into entente_log_entries values (c->>1, (c->>2)::bigint, now(), c->>3, c->>4)
          on conflict (attempt, position) do update set at = excluded.at, entry = excluded.entry, checksum = excluded.checksum;
        when 'end' then
          delete from entente_log_entries where attempt = c->>1;
        when 'keep' then
          insert into entente_log_receipts values (c->>1, c->>2, c->>3, now() + (c->>4)::float8 * interval '1 ms')
          on conflict (key) do update set fingerprint = excluded.fingerprint, answer = excluded.answer, expires = excluded.expires;
        when 'expire' then
          delete from entente_log_receipts where expires <= now();
      end case;
    end loop;
    return true;
  end $$;

  insert into entente_log values (substr(md5(gen_random_uuid()::text), 1, 12), ${formatVersion}, 0, 0, null);
  insert into entente_log_lease (epoch, expires) values (0, '-infinity');
`

/** How the sessions of a log show in `pg_stat_activity`. */
export const applicationName = 'entente log'

/** A column of `timestamptz` as milliseconds since 1970, which no setting of the session can change. */
export const msOf = (column: string): string => `round(extract(epoch from ${column}) * 1000)::float8`
