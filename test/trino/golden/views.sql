CREATE VIEW "customer" AS
with t1 as (
  select "no" as id_1,
    "nombre" as name_2,
    'HGO' as state_3,
    (cast("centavos" as decimal(19)) * decimal '0.01') as balance_4
  from "north"."public"."Clientes"
  where "kind" = 'c'
    and 'HGO' = 'HGO'
  union all
  select "id" as id_1,
    concat(cast("name" as varchar), '') as name_2,
    concat(cast("state" as varchar), '') as state_3,
    "balance" as balance_4
  from "south"."shop"."customer"
  where concat(cast("state" as varchar), '') <> 'HGO'
),
t2 as (
  select transform(array[concat("account", '')], v -> if(v is not null, coalesce(coalesce(try_cast(v as integer), if(try_cast(v as double) % 1 = 0 and abs(try_cast(v as double)) < 1e15, try_cast(try_cast(v as double) as integer))), fail(concat('the stored value "', cast(v as varchar), '" is no int (source crm, table contacts, column account)')))))[1] as id_5,
    concat("mail"."Home", '') as email_6,
    transform(array[concat("stage", '')], v -> if(v is not null, case v when 'L' then 'lead' when 'A' then 'active' else fail(concat('the stored value "', cast(v as varchar), '" is not among the "codes" of its column (source crm, table contacts, column stage)')) end))[1] as stage_7
  from table("crm".system.query('shop', 'contacts', '{"$expr":{"$and":[{"$toInt":{"$cond":[{"$in":[{"$type":"$account"},["string","int","long","double","decimal","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column account)~entente~"]}},{"$toInt":{"$cond":[{"$in":[{"$type":"$mail.Home"},["string","objectId","int","long","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column mail.Home)~entente~"]}},{"$toInt":{"$cond":[{"$in":[{"$type":"$stage"},["string","objectId","int","long","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column stage)~entente~"]}}]}}'))
),
t3 as (
  select id_1, name_2, state_3, balance_4, id_5, email_6, stage_7
  from t1 left join t2 on id_1 = id_5
)
select id_1 as "id",
  name_2 as "name",
  state_3 as "state",
  balance_4 as "balance",
  email_6 as "email",
  stage_7 as "stage"
from t3;

CREATE VIEW "invoice" AS
with t1 as (
  select "id" as id_1,
    "customer_id" as customer_id_2,
    "total" as total_3,
    transform(array[transform(array[cast("issued" as bigint)], v -> if(v is not null, coalesce(try_cast(concat('', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 1), '-', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 2), '-', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 3), ' 00', ':00', ':00', '.0') as timestamp(6)), fail(concat('the stored value "', cast(v as varchar), '" is not in the format YYYYMMDD (source north, table invoice, column issued)')))))[1]], v -> if(v is not null, coalesce(if(try_cast(v as date) = v, try_cast(v as date)), fail(concat('the stored value "', cast(v as varchar), '" is no date (source north, table invoice, column issued)')))))[1] as issued_4
  from "north"."public"."invoice"
)
select id_1 as "id", customer_id_2 as "customer_id", total_3 as "total", issued_4 as "issued"
from t1;

CREATE VIEW "call" AS
with t1 as (
  select transform(array[concat("account", '')], v -> if(v is not null, coalesce(coalesce(try_cast(v as integer), if(try_cast(v as double) % 1 = 0 and abs(try_cast(v as double)) < 1e15, try_cast(try_cast(v as double) as integer))), fail(concat('the stored value "', cast(v as varchar), '" is no int (source crm, table contacts, column account)')))))[1] as account_1,
    transform(array[concat("entente_element"."no", '')], v -> if(v is not null, coalesce(coalesce(try_cast(v as integer), if(try_cast(v as double) % 1 = 0 and abs(try_cast(v as double)) < 1e15, try_cast(try_cast(v as double) as integer))), fail(concat('the stored value "', cast(v as varchar), '" is no int (source crm, table contacts, column calls.no)')))))[1] as no_2,
    transform(array[concat("entente_element"."seconds", '')], v -> if(v is not null, coalesce(if(is_finite(try_cast(v as double)), try_cast(v as double)), fail(concat('the stored value "', cast(v as varchar), '" is no float (source crm, table contacts, column calls.seconds)')))))[1] as seconds_3
  from table("crm".system.query('shop', 'contacts', '{"$expr":{"$and":[{"$toInt":{"$cond":[{"$and":[{"$in":[{"$type":"$calls"},["array","null","missing"]]}]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column calls)~entente~"]}},{"$toInt":{"$cond":[{"$in":[{"$type":"$account"},["string","int","long","double","decimal","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column account)~entente~"]}},{"$toInt":{"$cond":[{"$allElementsTrue":{"$map":{"input":{"$ifNull":["$calls",[]]},"in":{"$in":[{"$type":"$$this.no"},["string","int","long","double","decimal","bool","null","missing"]]}}}},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column calls.no)~entente~"]}},{"$toInt":{"$cond":[{"$allElementsTrue":{"$map":{"input":{"$ifNull":["$calls",[]]},"in":{"$in":[{"$type":"$$this.seconds"},["string","int","long","double","decimal","bool","null","missing"]]}}}},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column calls.seconds)~entente~"]}}]}}')) cross join unnest(transform("calls", element -> row(element))) as unnested (entente_element)
)
select account_1 as "account", no_2 as "no", seconds_3 as "seconds"
from t1;

CREATE VIEW "reading" AS
with t1 as (
  select "id" as id_1,
    transform(array[cast("exact" as varchar)], v -> if(v is not null, coalesce(if(regexp_like(v, '\A[+-]?\d*(\.\d{0,12}0*)?\z') or regexp_like(v, '[eE]') and cast(cast(try_cast(v as decimal(38, 12)) as varchar) as double) = try_cast(v as double), try_cast(v as decimal(38, 12))), fail(concat('the stored value "', cast(v as varchar), '" is no numeric that fits Trino''s decimal(38, 12) (source north, table reading, column exact)')))))[1] as exact_2,
    transform(array[if("single" is not null, cast(format('%s', "single") as double))], v -> if(v is not null, coalesce(if(is_finite(v), v), fail(concat('the stored value "', cast(v as varchar), '" is not finite (source north, table reading, column single)')))))[1] as single_3,
    concat(cast("notes" as varchar), '') as notes_4,
    "theirs" as ours_5,
    nullif(rtrim(rtrim(cast("code" as varchar), ' '), ' '), 'N/A') as code_6,
    coalesce(nullif(split_part("place", '/', 2), ''), 'hall') as room_7,
    transform(array[filter(array["first", "last"], piece -> piece is not null)], v -> if(cardinality(v) > 0, array_join(v, ' ')))[1] as name_8,
    transform(array[cast("at" as timestamp(6))], v -> if(v is not null, coalesce(at_timezone(coalesce(try(if(cast(with_timezone(v - interval '24' hour, 'Europe/Berlin') + interval '24' hour as timestamp(6)) = v, with_timezone(v - interval '24' hour, 'Europe/Berlin') + interval '24' hour)), try(if(cast(with_timezone(v, 'Europe/Berlin') as timestamp(6)) = v, with_timezone(v, 'Europe/Berlin')))), 'UTC'), fail(concat('the stored value "', cast(v as varchar), '" is a time that the clocks skipped in Europe/Berlin (source north, table reading, column at)')))))[1] as at_9,
    transform(array[if("day" is not null, coalesce(try_cast(concat('', regexp_extract("day", '\A(\d\d?) ([A-Za-z]{3}) (\d{4})\z', 3), '-', cast(array_position(split('jan feb mar apr may jun jul aug sep oct nov dec', ' '), lower(regexp_extract("day", '\A(\d\d?) ([A-Za-z]{3}) (\d{4})\z', 2))) as varchar), '-', regexp_extract("day", '\A(\d\d?) ([A-Za-z]{3}) (\d{4})\z', 1), ' 00', ':00', ':00', '.0') as timestamp(6)), fail(concat('the stored value "', cast("day" as varchar), '" is not in the format D MMM YYYY (source north, table reading, column day)'))))], v -> if(v is not null, coalesce(if(try_cast(v as date) = v, try_cast(v as date)), fail(concat('the stored value "', cast(v as varchar), '" is no date (source north, table reading, column day)')))))[1] as day_10,
    cast(transform(array[cast("epoch" as decimal(19))], v -> if(v is not null, coalesce(try(cast(at_timezone(from_unixtime_nanos(v * decimal '1000000'), 'UTC') as timestamp(6) with time zone)), fail(concat('the stored value "', cast(v as varchar), '" is not in the format unix_ms (source north, table reading, column epoch)')))))[1] as timestamp(6)) as epoch_11
  from "north"."public"."reading"
),
t2 as (
  select "theirs" as ours_12, "ours" as ours_13
  from "north"."public"."walk"
),
t3 as (
  select id_1,
    exact_2,
    single_3,
    notes_4,
    ours_5,
    code_6,
    room_7,
    name_8,
    at_9,
    day_10,
    epoch_11,
    ours_12,
    ours_13,
    if(ours_5 is not null, coalesce(ours_13, fail(concat('the stored value "', cast(ours_5 as varchar), '" is not in the crosswalk north.walk (source north, table reading, column theirs)')))) as ours_14
  from t1 left join t2 on ours_5 = ours_12
)
select id_1 as "id",
  code_6 as "code",
  exact_2 as "exact",
  single_3 as "single",
  notes_4 as "notes",
  room_7 as "room",
  name_8 as "name",
  at_9 as "at",
  day_10 as "day",
  epoch_11 as "epoch",
  ours_14 as "ours"
from t3;

CREATE VIEW "stamp" AS
with t1 as (
  select "id" as id_1,
    with_timezone(cast(date_add('day', 0, "at") as timestamp(6)), 'UTC') as at_2,
    "big" as big_3,
    (cast("flag" as integer) <> 0) as flag_4,
    rtrim(cast("size" as varchar), ' ') as size_5,
    transform(array[(nullif(cast("flag" as integer), 2) <> 0)], v -> if(v is not null, case v when true then 'on' when false then 'off' else fail(concat('the stored value "', cast(v as varchar), '" is not among the "codes" of its column (source south, table stamp, column flag)')) end))[1] as word_6
  from "south"."shop"."stamp"
)
select id_1 as "id", at_2 as "at", big_3 as "big", flag_4 as "flag", word_6 as "word", size_5 as "size"
from t1;

CREATE VIEW "broken" AS
with t1 as (
  select "id" as id_1,
    if("count" is not null, coalesce(coalesce(try_cast("count" as integer), if(try_cast("count" as double) % 1 = 0 and abs(try_cast("count" as double)) < 1e15, try_cast(try_cast("count" as double) as integer))), fail(concat('the stored value "', cast("count" as varchar), '" is no int (source north, table broken, column count)')))) as count_2,
    transform(array[cast("exact" as varchar)], v -> if(v is not null, coalesce(if(regexp_like(v, '\A[+-]?\d*(\.\d{0,12}0*)?\z') or regexp_like(v, '[eE]') and cast(cast(try_cast(v as decimal(38, 12)) as varchar) as double) = try_cast(v as double), try_cast(v as decimal(38, 12))), fail(concat('the stored value "', cast(v as varchar), '" is no numeric that fits Trino''s decimal(38, 12) (source north, table broken, column exact)')))))[1] as exact_3,
    if("stage" is not null, case "stage" when 'L' then 'lead' else fail(concat('the stored value "', cast("stage" as varchar), '" is not among the "codes" of its column (source north, table broken, column stage)')) end) as stage_4,
    transform(array[cast("at" as timestamp(6))], v -> if(v is not null, coalesce(at_timezone(coalesce(try(if(cast(with_timezone(v - interval '24' hour, 'Europe/Berlin') + interval '24' hour as timestamp(6)) = v, with_timezone(v - interval '24' hour, 'Europe/Berlin') + interval '24' hour)), try(if(cast(with_timezone(v, 'Europe/Berlin') as timestamp(6)) = v, with_timezone(v, 'Europe/Berlin')))), 'UTC'), fail(concat('the stored value "', cast(v as varchar), '" is a time that the clocks skipped in Europe/Berlin (source north, table broken, column at)')))))[1] as at_5,
    transform(array[if("day" is not null, coalesce(try_cast(concat('', regexp_extract("day", '\A(\d{2})\/(\d{2})\/(\d{4})\z', 3), '-', regexp_extract("day", '\A(\d{2})\/(\d{2})\/(\d{4})\z', 2), '-', regexp_extract("day", '\A(\d{2})\/(\d{2})\/(\d{4})\z', 1), ' 00', ':00', ':00', '.0') as timestamp(6)), fail(concat('the stored value "', cast("day" as varchar), '" is not in the format DD/MM/YYYY (source north, table broken, column day)'))))], v -> if(v is not null, coalesce(if(try_cast(v as date) = v, try_cast(v as date)), fail(concat('the stored value "', cast(v as varchar), '" is no date (source north, table broken, column day)')))))[1] as day_6
  from "north"."public"."broken"
)
select id_1 as "id",
  count_2 as "count",
  exact_3 as "exact",
  stage_4 as "stage",
  at_5 as "at",
  day_6 as "day"
from t1;

CREATE VIEW "copied" AS
with t1 as (
  select "id" as id_1, "name" as name_2
  from "north"."public"."colour"
)
select id_1 as "id", name_2 as "name"
from t1;

CREATE VIEW "merged" AS
with t1 as (
  select "id" as id_1, concat(cast("name" as varchar), '') as name_2, cast(null as varchar) as name_3
  from "south"."shop"."customer"
  union all
  select "id" as id_1, cast(null as varchar) as name_2, "name" as name_3
  from "north"."public"."colour"
),
t2 as (
  select id_1, any_value(name_2) as name_4, any_value(name_3) as name_5
  from t1
  group by id_1
),
t3 as (
  select id_1, name_4, name_5, coalesce(name_4, name_5) as name_6
  from t2
)
select id_1 as "id", name_6 as "name"
from t3;
