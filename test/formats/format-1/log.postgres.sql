CREATE FUNCTION public.entente_log_write(own_epoch integer, own_turn bigint, commands jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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
CREATE TABLE public.entente_log (
    id text NOT NULL,
    format integer NOT NULL,
    epoch integer NOT NULL,
    turn bigint NOT NULL,
    moved_to text
);
ALTER TABLE ONLY public.entente_log REPLICA IDENTITY FULL;
CREATE TABLE public.entente_log_entries (
    attempt text NOT NULL COLLATE pg_catalog."C",
    "position" bigint NOT NULL,
    at timestamp with time zone NOT NULL,
    entry text NOT NULL,
    checksum text NOT NULL
);
CREATE TABLE public.entente_log_lease (
    epoch integer NOT NULL,
    expires timestamp with time zone NOT NULL,
    session integer,
    pid integer,
    note jsonb,
    gateway jsonb
);
ALTER TABLE ONLY public.entente_log_lease REPLICA IDENTITY FULL;
CREATE TABLE public.entente_log_receipts (
    key text NOT NULL COLLATE pg_catalog."C",
    fingerprint text NOT NULL,
    answer text NOT NULL,
    expires timestamp with time zone NOT NULL
);
CREATE TABLE public.entente_log_reigns (
    epoch integer NOT NULL
);
INSERT INTO public.entente_log VALUES
	('2853a7e6a863', 1, 62413067, 0, NULL);
INSERT INTO public.entente_log_entries VALUES
	('2853a7e6a863-115q8b-2', 0, '2026-12-24 08:57:48.894+00', '{"kind":"plan","tables":[{"source":"sqlite","table":"account"},{"source":"decider","table":"account"}],"branches":[],"compensated":[{"source":"sqlite","changes":[{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":{"id":"2","balance":"100","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null},"after":{"id":"2","balance":"101","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null}}]}],"decider":"decider","receipt":null}', '1369298c4163380c'),
	('2853a7e6a863-115q8b-2', 1, '2026-12-24 08:57:48.941+00', '{"kind":"undone","source":"sqlite","writes":"compensated","conflicts":[{"source":"sqlite","table":{"table":"account"},"identity":["id"],"before":{"id":"2","balance":"100","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null},"written":{"id":"2","balance":"101","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null},"found":{"id":"2","balance":"55","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null}}]}', 'd354c7ffcdcf3bff'),
	('2853a7e6a863-115q8b-2', 2, '2026-12-24 08:57:48.95+00', '{"kind":"decision","outcome":"rollback"}', '3077de6e1df55c7e'),
	('2853a7e6a863-115q8b-3', 0, '2026-12-24 08:57:49.315+00', '{"kind":"plan","tables":[{"source":"preparing_postgres","table":"\"public\".\"account\""},{"source":"preparing_mysql","table":"`test_5e9d9f2e0862`.`account`"}],"branches":[{"source":"preparing_postgres","name":"entente.2853a7e6a863-115q8b-3.88a6b225"},{"source":"preparing_mysql","name":"entente.2853a7e6a863-115q8b-3.e6525191"}],"compensated":[],"decider":null,"receipt":{"key":"fKcqAY0yzzfHRz2XAa8eELe_MBecw6JMZ8XGp982MjA","fingerprint":"ITTpuw7d11I74TgNaBTAFogIDPSCTciAbRTrA40YauI","answer":"{\"data\":{\"update_preparing_postgres_by_pk\":{\"balance\":101},\"update_preparing_mysql_by_pk\":{\"balance\":101}}}"}}', '90a3670962021004'),
	('2853a7e6a863-115q8b-3', 1, '2026-12-24 08:57:49.315+00', '{"kind":"decision","outcome":"commit"}', 'a42d7cd904a713d1'),
	('2853a7e6a863-115q8b-5', 0, '2026-12-24 08:57:49.592+00', '{"kind":"intent","source":"standalone","tables":[{"source":"standalone","table":"account"}],"changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"5\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":{"_id":"{\"$numberInt\":\"5\"}","balance":"{\"$numberInt\":\"101\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"}}],"key":null}', 'ba1a61f3b99df463'),
	('2853a7e6a863-115q8b-5', 1, '2026-12-24 08:57:49.638+00', '{"kind":"effect","source":"standalone","changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"5\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":{"_id":"{\"$numberInt\":\"5\"}","balance":"{\"$numberInt\":\"101\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"}}],"unsure":[]}', 'd381a1a1f5b66ba3'),
	('2853a7e6a863-115q8b-5', 2, '2026-12-24 08:57:49.655+00', '{"kind":"plan","tables":[{"source":"standalone","table":"account"},{"source":"mongo","table":"account"}],"branches":[],"compensated":[],"decider":"mongo","receipt":null}', 'c98b7a5ee8d4ae7f'),
	('2853a7e6a863-115q8b-5', 3, '2026-12-24 08:57:49.669+00', '{"kind":"undoing","source":"standalone"}', 'db9ac9b4d3768ef8'),
	('2853a7e6a863-115q8b-9', 0, '2026-12-24 08:57:50.221+00', '{"kind":"intent","source":"standalone","tables":[{"source":"standalone","table":"account"}],"changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"6\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":{"_id":"{\"$numberInt\":\"6\"}","balance":"{\"$numberInt\":\"101\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"}}],"key":null}', 'be591a8ec0809e49'),
	('2853a7e6a863-115q8b-9', 1, '2026-12-24 08:57:50.247+00', '{"kind":"effect","source":"standalone","changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"6\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":{"_id":"{\"$numberInt\":\"6\"}","balance":"{\"$numberInt\":\"101\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"}}],"unsure":[]}', '0917284d5b166053'),
	('2853a7e6a863-115q8b-9', 2, '2026-12-24 08:57:50.259+00', '{"kind":"intent","source":"standalone","tables":[{"source":"standalone","table":"account"}],"changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"7\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":null}],"key":null}', '7d7e4527c6905d3e'),
	('2853a7e6a863-115q8b-9', 3, '2026-12-24 08:57:50.289+00', '{"kind":"effect","source":"standalone","changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"7\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":null}],"unsure":[]}', '9a58f2c80f7cc27b'),
	('2853a7e6a863-115q8b-9', 4, '2026-12-24 08:57:50.289+00', '{"kind":"intent","source":"standalone","tables":[{"source":"standalone","table":"account"}],"changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":null,"after":{"_id":"{\"$numberInt\":\"8\"}","balance":"{\"$numberInt\":\"1\"}"}}],"key":null}', 'edee62cbfd49cea4'),
	('2853a7e6a863-115q8b-9', 5, '2026-12-24 08:57:50.317+00', '{"kind":"effect","source":"standalone","changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":null,"after":{"_id":"{\"$numberInt\":\"8\"}","balance":"{\"$numberInt\":\"1\"}"}}],"unsure":[]}', '5ebb1a36cb0eba8f'),
	('2853a7e6a863-115q8b-9', 6, '2026-12-24 08:57:50.312+00', '{"kind":"plan","tables":[{"source":"postgres","table":"\"public\".\"account\""},{"source":"mysql","table":"`test_b745eb7e2f20`.`account`"},{"source":"sqlite","table":"account"},{"source":"mongo","table":"account"},{"source":"standalone","table":"account"},{"source":"decider","table":"account"}],"branches":[],"compensated":[{"source":"postgres","changes":[{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":{"id":"6","balance":"100","note":"ñ \"q\"","price":"12.50","ratio":"0.1","seen":"2024-03-31 02:30:00.0009+00","extra":"{\"a\": null}","raw":"\\x01ff","tags":"{1,2}","absent":null},"after":{"id":"6","balance":"101","note":"ñ \"q\"","price":"12.50","ratio":"0.1","seen":"2024-03-31 02:30:00.0009+00","extra":"{\"a\": null}","raw":"\\x01ff","tags":"{1,2}","absent":null}},{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":{"id":"7","balance":"100","note":"ñ \"q\"","price":"12.50","ratio":"0.1","seen":"2024-03-31 02:30:00.0009+00","extra":"{\"a\": null}","raw":"\\x01ff","tags":"{1,2}","absent":null},"after":null},{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":null,"after":{"id":"8","balance":"1","note":null,"price":null,"ratio":null,"seen":null,"extra":null,"raw":null,"tags":null,"absent":null}}]},{"source":"mysql","changes":[{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":{"id":"6","balance":"100","note":"ñ \"q\"","price":"12.5","ratio":"0.1","seen":"2024-03-31 02:30:00.0009","raw":"0x01ff","flags":"5","absent":null},"after":{"id":"6","balance":"101","note":"ñ \"q\"","price":"12.5","ratio":"0.1","seen":"2024-03-31 02:30:00.0009","raw":"0x01ff","flags":"5","absent":null}},{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":{"id":"7","balance":"100","note":"ñ \"q\"","price":"12.5","ratio":"0.1","seen":"2024-03-31 02:30:00.0009","raw":"0x01ff","flags":"5","absent":null},"after":null},{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":null,"after":{"id":"8","balance":"1","note":null,"price":null,"ratio":null,"seen":null,"raw":null,"flags":null,"absent":null}}]},{"source":"sqlite","changes":[{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":{"id":"6","balance":"100","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null},"after":{"id":"6","balance":"101","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null}},{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":{"id":"7","balance":"100","note":"''ñ \"q\"''","big":"9007199254740993","ratio":"0.1","raw":"x''01ff''","absent":null},"after":null},{"table":{"table":"account"},"identity":["id"],"volatile":[],"before":null,"after":{"id":"8","balance":"1","note":null,"big":null,"ratio":null,"raw":null,"absent":null}}]},{"source":"mongo","changes":[{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"6\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":{"_id":"{\"$numberInt\":\"6\"}","balance":"{\"$numberInt\":\"101\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"}},{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":{"_id":"{\"$numberInt\":\"7\"}","balance":"{\"$numberInt\":\"100\"}","note":"\"ñ \\\"q\\\"\"","price":"{\"$numberDecimal\":\"12.50\"}","big":"{\"$numberLong\":\"9007199254740993\"}","whole":"{\"$numberDouble\":\"2.0\"}","seen":"{\"$date\":{\"$numberLong\":\"1711852200009\"}}","raw":"{\"$binary\":{\"base64\":\"Af8=\",\"subType\":\"00\"}}","ref":"{\"$oid\":\"65f000000000000000000001\"}","extra":"{\"a\":[null]}"},"after":null},{"table":{"table":"account"},"identity":["_id"],"volatile":[],"before":null,"after":{"_id":"{\"$numberInt\":\"8\"}","balance":"{\"$numberInt\":\"1\"}"}}]}],"decider":"decider","receipt":null}', '04eb1310d718acd2'),
	('copy:62413067-1', 0, '2026-12-24 08:57:49.749+00', '{"kind":"missed","entity":"copied","key":["id"],"tables":[["postgres",null,"copied"]],"keys":[[1]],"refusal":null}', 'a069936c3401d621');
INSERT INTO public.entente_log_lease VALUES
	(62413067, '-infinity', NULL, NULL, NULL, NULL);
INSERT INTO public.entente_log_receipts VALUES
	('92IYAwc7iI128rdyMn0EsdVIB0SQJZl8lKy59BBHx54', '-GXHw7s4OVcdEjJ2A6XN4MOrHsaoq08SeI7TbkxMSqA', '{"data":{"update_sqlite_by_pk":{"balance":101}}}', '3026-04-26 08:57:48.915+00');
INSERT INTO public.entente_log_reigns VALUES
	(62413067);
ALTER TABLE ONLY public.entente_log_entries
    ADD CONSTRAINT entente_log_entries_pkey PRIMARY KEY (attempt, "position");
ALTER TABLE ONLY public.entente_log_receipts
    ADD CONSTRAINT entente_log_receipts_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.entente_log_reigns
    ADD CONSTRAINT entente_log_reigns_pkey PRIMARY KEY (epoch);
CREATE INDEX entente_log_receipts_by_expiry ON public.entente_log_receipts USING btree (expires);
