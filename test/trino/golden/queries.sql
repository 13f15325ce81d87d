-- fragments, a page and a list for each row
with t1 as (
  select "no" as id_1, "nombre" as name_2, (cast("centavos" as decimal(19)) * decimal '0.01') as balance_3
  from "north_pg"."public"."Clientes"
  where "kind" = 'c'
    and 'HGO' = 'HGO'
  union all
  select "id" as id_1, concat(cast("name" as varchar), '') as name_2, "balance" as balance_3
  from "south"."shop"."customer"
  where concat(cast("state" as varchar), '') <> 'HGO'
),
t2 as (
  select transform(array[concat("account", '')], v -> if(v is not null, coalesce(coalesce(try_cast(v as integer), if(try_cast(v as double) % 1 = 0 and abs(try_cast(v as double)) < 1e15, try_cast(try_cast(v as double) as integer))), fail(concat('the stored value "', cast(v as varchar), '" is no int (source crm, table contacts, column account)')))))[1] as id_4,
    concat("mail"."Home", '') as email_5,
    transform(array[concat("stage", '')], v -> if(v is not null, case v when 'L' then 'lead' when 'A' then 'active' else fail(concat('the stored value "', cast(v as varchar), '" is not among the "codes" of its column (source crm, table contacts, column stage)')) end))[1] as stage_6
  from table("crm".system.query('shop', 'contacts', '{"$expr":{"$and":[{"$toInt":{"$cond":[{"$in":[{"$type":"$account"},["string","int","long","double","decimal","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column account)~entente~"]}},{"$toInt":{"$cond":[{"$in":[{"$type":"$mail.Home"},["string","objectId","int","long","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column mail.Home)~entente~"]}},{"$toInt":{"$cond":[{"$in":[{"$type":"$stage"},["string","objectId","int","long","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column stage)~entente~"]}}]}}'))
),
t3 as (
  select id_1, name_2, balance_3, id_4, email_5, stage_6
  from t1 left join t2 on id_1 = id_4
),
t4 as (
  select id_1,
    name_2,
    balance_3,
    id_4,
    email_5,
    stage_6,
    row_number() over (order by balance_3 desc nulls first, id_1 nulls last) as rank_7
  from t3
),
t5 as (
  select id_1, name_2, balance_3, id_4, email_5, stage_6, rank_7
  from t4
  where rank_7 > 1
    and rank_7 <= 4
),
t6 as (
  select "id" as id_8,
    "customer_id" as customer_id_9,
    "total" as total_10,
    transform(array[transform(array[cast("issued" as bigint)], v -> if(v is not null, coalesce(try_cast(concat('', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 1), '-', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 2), '-', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 3), ' 00', ':00', ':00', '.0') as timestamp(6)), fail(concat('the stored value "', cast(v as varchar), '" is not in the format YYYYMMDD (source north, table invoice, column issued)')))))[1]], v -> if(v is not null, coalesce(if(try_cast(v as date) = v, try_cast(v as date)), fail(concat('the stored value "', cast(v as varchar), '" is no date (source north, table invoice, column issued)')))))[1] as issued_11
  from "north_pg"."public"."invoice"
),
t7 as (
  select id_8, customer_id_9, total_10, issued_11
  from t6
  where customer_id_9 in (select id_1 from t5)
),
t8 as (
  select id_8,
    customer_id_9,
    total_10,
    issued_11,
    row_number() over (partition by customer_id_9 order by issued_11 desc nulls first, id_8 nulls last) as rank_7
  from t7
),
t9 as (
  select id_8, customer_id_9, total_10, issued_11, rank_7
  from t8
  where rank_7 <= 1
)
select 0,
  rank_7,
  array[cast(id_1 as varchar), cast(name_2 as varchar), cast(balance_3 as varchar), cast(email_5 as varchar), cast(stage_6 as varchar)]
from t5
union all
select 1,
  rank_7,
  array[cast(total_10 as varchar), cast(issued_11 as varchar), cast(customer_id_9 as varchar)]
from t9;

-- a fragment that the filter rules out
-- skipped hgo: it contradicts the filter
-- skipped crm.contacts: it holds no wanted field
with t1 as (
  select concat(cast("state" as varchar), '') as state_1,
    "id" as id_2,
    concat(cast("name" as varchar), '') as name_3
  from "south"."shop"."customer"
  where (concat(cast("state" as varchar), '') <> 'HGO' and concat(cast("state" as varchar), '') = 'MEX' and concat(cast("name" as varchar), '') in ('ana', 'Ana'))
)
select 0, 0, array[cast(id_2 as varchar)]
from t1;

-- awkward text
-- skipped crm.contacts: it holds no wanted field
with t1 as (
  select "nombre" as name_1
  from "north_pg"."public"."Clientes"
  where "kind" = 'c'
    and 'HGO' = 'HGO'
  union all
  select concat(cast("name" as varchar), '') as name_1
  from "south"."shop"."customer"
  where concat(cast("state" as varchar), '') <> 'HGO'
),
t2 as (
  select name_1
  from t1
  where name_1 = U&'it''s "x" \005c %_ $& -- ;   İ 🌲\000a'
)
select 0, 0, array[cast(name_1 as varchar)]
from t2;

-- patterns
-- skipped crm.contacts: it holds no wanted field
with t1 as (
  select "no" as id_1, "nombre" as name_2
  from "north_pg"."public"."Clientes"
  where "kind" = 'c'
    and 'HGO' = 'HGO'
  union all
  select "id" as id_1, concat(cast("name" as varchar), '') as name_2
  from "south"."shop"."customer"
  where concat(cast("state" as varchar), '') <> 'HGO'
),
t2 as (
  select id_1, name_2
  from t1
  where (array_join(transform(split(name_2, 'İ'), piece -> lower(piece)), 'İ') like 'i%a' escape '\' or regexp_like(name_2, '\AA[0-9A-Za-z_]+ \z'))
),
t3 as (
  select id_1, name_2, row_number() over (order by id_1 nulls last) as rank_3
  from t2
)
select 0, rank_3, array[cast(id_1 as varchar)]
from t3;

-- groups across sources
-- skipped crm.contacts: it holds no wanted field
with t1 as (
  select "id" as id_1, "customer_id" as customer_id_2, "total" as total_3
  from "north_pg"."public"."invoice"
),
t2 as (
  select "no" as id_4, 'HGO' as state_5
  from "north_pg"."public"."Clientes"
  where "kind" = 'c'
    and 'HGO' = 'HGO'
  union all
  select "id" as id_4, concat(cast("state" as varchar), '') as state_5
  from "south"."shop"."customer"
  where concat(cast("state" as varchar), '') <> 'HGO'
),
t3 as (
  select id_1, customer_id_2, total_3, id_4, state_5
  from t1 left join t2 on customer_id_2 = id_4
),
t4 as (
  select state_5,
    count(*) as count_6,
    sum(total_3) as sum_total_7,
    sum(cast(id_1 as decimal(19))) as sum_id_8,
    count(total_3) as count_total_9
  from t3
  group by state_5
),
t5 as (
  select state_5,
    count_6,
    sum_total_7,
    sum_id_8,
    count_total_9,
    if(count_6 is not null, coalesce(if(try_cast(count_6 as integer) = count_6, try_cast(count_6 as integer)), fail(concat('the stored value "', cast(count_6 as varchar), '" is no int (count())')))) as count_10,
    coalesce(cast(cast(try_cast(sum_total_7 as decimal(38, 32)) / nullif(count_total_9, 0) as varchar) as double), cast(cast(try_cast(sum_total_7 as decimal(38, 18)) / nullif(count_total_9, 0) as varchar) as double), cast(cast(sum_total_7 as varchar) as double) / nullif(count_total_9, 0)) as avg_total_11
  from t4
),
t6 as (
  select state_5,
    count_6,
    sum_total_7,
    sum_id_8,
    count_total_9,
    count_10,
    avg_total_11,
    row_number() over (order by state_5 nulls last) as rank_12
  from t5
)
select 0,
  rank_12,
  array[cast(state_5 as varchar), cast(count_10 as varchar), cast(sum_total_7 as varchar), cast(sum_id_8 as varchar), cast(avg_total_11 as varchar)]
from t6;

-- rows without related rows
-- skipped crm.contacts: it holds no wanted field
with t1 as (
  select "no" as id_1, "nombre" as name_2, 'HGO' as state_3
  from "north_pg"."public"."Clientes"
  where "kind" = 'c'
    and 'HGO' = 'HGO'
  union all
  select "id" as id_1,
    concat(cast("name" as varchar), '') as name_2,
    concat(cast("state" as varchar), '') as state_3
  from "south"."shop"."customer"
  where concat(cast("state" as varchar), '') <> 'HGO'
),
t2 as (
  select "customer_id" as customer_id_4, "total" as total_5
  from "north_pg"."public"."invoice"
  where "total" > decimal '1'
),
t3 as (
  select id_1, name_2, state_3
  from t1
  where not coalesce(id_1 in (select customer_id_4 from t2), false)
),
t4 as (
  select count(distinct if(name_2 is not null and state_3 is not null, row(name_2, state_3))) as count_distinct_name_state_6
  from t3
  group by ()
),
t5 as (
  select count_distinct_name_state_6,
    if(count_distinct_name_state_6 is not null, coalesce(if(try_cast(count_distinct_name_state_6 as integer) = count_distinct_name_state_6, try_cast(count_distinct_name_state_6 as integer)), fail(concat('the stored value "', cast(count_distinct_name_state_6 as varchar), '" is no int (count(distinct name, state))')))) as count_distinct_name_state_7
  from t4
)
select 0, 0, array[cast(count_distinct_name_state_7 as varchar)]
from t5;

-- numbers far longer than their column
with t1 as (
  select "id" as id_1,
    transform(array[cast("exact" as varchar)], v -> if(v is not null, coalesce(if(regexp_like(v, '\A[+-]?\d*(\.\d{0,12}0*)?\z') or regexp_like(v, '[eE]') and cast(cast(try_cast(v as decimal(38, 12)) as varchar) as double) = try_cast(v as double), try_cast(v as decimal(38, 12))), fail(concat('the stored value "', cast(v as varchar), '" is no numeric that fits Trino''s decimal(38, 12) (source north, table reading, column exact)')))))[1] as exact_2
  from "north_pg"."public"."reading"
),
t2 as (
  select id_1, exact_2
  from t1
  where (if(cast(cast(exact_2 as varchar) as double) = double '1000000000000000000000000000000', exact_2 < decimal '1000000000000000000000000000000', cast(cast(exact_2 as varchar) as double) < double '1000000000000000000000000000000') and if(cast(cast(exact_2 as varchar) as double) = double '0.000000000000000000000000000001', exact_2 > decimal '0.000000000000000000000000000001', cast(cast(exact_2 as varchar) as double) > double '0.000000000000000000000000000001') and not (if(cast(cast(exact_2 as varchar) as double) = double '1000000000000000000000000000000', exact_2 = decimal '1000000000000000000000000000000', cast(cast(exact_2 as varchar) as double) = double '1000000000000000000000000000000')))
)
select 0, 0, array[cast(id_1 as varchar)]
from t2;

-- a summary for each row
-- skipped crm.contacts: it holds no wanted field
with t1 as (
  select "no" as id_1
  from "north_pg"."public"."Clientes"
  where "kind" = 'c'
    and 'HGO' = 'HGO'
  union all
  select "id" as id_1
  from "south"."shop"."customer"
  where concat(cast("state" as varchar), '') <> 'HGO'
),
t2 as (
  select "customer_id" as customer_id_2
  from "north_pg"."public"."invoice"
),
t3 as (
  select customer_id_2, count(*) as count_3
  from t2
  group by customer_id_2
),
t4 as (
  select customer_id_2,
    count_3,
    if(count_3 is not null, coalesce(if(try_cast(count_3 as integer) = count_3, try_cast(count_3 as integer)), fail(concat('the stored value "', cast(count_3 as varchar), '" is no int (count())')))) as count_4
  from t3
),
t5 as (
  select id_1, customer_id_2, count_3, count_4, coalesce(count_4, 0) as count_5
  from t1 left join t4 on id_1 = customer_id_2
),
t6 as (
  select id_1,
    customer_id_2,
    count_3,
    count_4,
    count_5,
    row_number() over (order by count_5 desc nulls first, id_1 nulls last) as rank_6
  from t5
),
t7 as (
  select "customer_id" as customer_id_7,
    "total" as total_8,
    transform(array[transform(array[cast("issued" as bigint)], v -> if(v is not null, coalesce(try_cast(concat('', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 1), '-', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 2), '-', regexp_extract(format('%08d', v), '\A(\d{4})(\d{2})(\d{2})\z', 3), ' 00', ':00', ':00', '.0') as timestamp(6)), fail(concat('the stored value "', cast(v as varchar), '" is not in the format YYYYMMDD (source north, table invoice, column issued)')))))[1]], v -> if(v is not null, coalesce(if(try_cast(v as date) = v, try_cast(v as date)), fail(concat('the stored value "', cast(v as varchar), '" is no date (source north, table invoice, column issued)')))))[1] as issued_9
  from "north_pg"."public"."invoice"
),
t8 as (
  select customer_id_7, total_8, issued_9
  from t7
  where customer_id_7 in (select id_1 from t6)
),
t9 as (
  select customer_id_7,
    count(*) as count_10,
    count(total_8) as count_total_11,
    sum(total_8) as sum_total_12,
    max(issued_9) as max_issued_13
  from t8
  group by customer_id_7
),
t10 as (
  select customer_id_7,
    count_10,
    count_total_11,
    sum_total_12,
    max_issued_13,
    if(count_10 is not null, coalesce(if(try_cast(count_10 as integer) = count_10, try_cast(count_10 as integer)), fail(concat('the stored value "', cast(count_10 as varchar), '" is no int (count())')))) as count_14,
    coalesce(cast(cast(try_cast(sum_total_12 as decimal(38, 32)) / nullif(count_total_11, 0) as varchar) as double), cast(cast(try_cast(sum_total_12 as decimal(38, 18)) / nullif(count_total_11, 0) as varchar) as double), cast(cast(sum_total_12 as varchar) as double) / nullif(count_total_11, 0)) as avg_total_15
  from t9
)
select 0, rank_6, array[cast(id_1 as varchar)]
from t6
union all
select 1,
  0,
  array[cast(count_14 as varchar), cast(avg_total_15 as varchar), cast(max_issued_13 as varchar), cast(customer_id_7 as varchar)]
from t10;

-- converters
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
  from "north_pg"."public"."reading"
),
t2 as (
  select "theirs" as ours_12, "ours" as ours_13
  from "north_pg"."public"."walk"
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
),
t4 as (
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
    ours_14,
    row_number() over (order by id_1 nulls last) as rank_15
  from t3
)
select 0,
  rank_15,
  array[cast(code_6 as varchar), cast(exact_2 as varchar), cast(single_3 as varchar), cast(notes_4 as varchar), cast(room_7 as varchar), cast(name_8 as varchar), to_iso8601(at_9), cast(day_10 as varchar), cast(epoch_11 as varchar), cast(ours_14 as varchar)]
from t4;

-- MySQL's types
with t1 as (
  select "id" as id_1,
    with_timezone(cast(date_add('day', 0, "at") as timestamp(6)), 'UTC') as at_2,
    "big" as big_3,
    (cast("flag" as integer) <> 0) as flag_4,
    rtrim(cast("size" as varchar), ' ') as size_5,
    transform(array[(nullif(cast("flag" as integer), 2) <> 0)], v -> if(v is not null, case v when true then 'on' when false then 'off' else fail(concat('the stored value "', cast(v as varchar), '" is not among the "codes" of its column (source south, table stamp, column flag)')) end))[1] as word_6
  from "south"."shop"."stamp"
),
t2 as (
  select id_1,
    at_2,
    big_3,
    flag_4,
    size_5,
    word_6,
    row_number() over (order by size_5 nulls last, id_1 nulls last) as rank_7
  from t1
)
select 0,
  rank_7,
  array[to_iso8601(at_2), cast(big_3 as varchar), cast(flag_4 as varchar), cast(size_5 as varchar), cast(word_6 as varchar)]
from t2;

-- an array's elements
with t1 as (
  select transform(array[concat("account", '')], v -> if(v is not null, coalesce(coalesce(try_cast(v as integer), if(try_cast(v as double) % 1 = 0 and abs(try_cast(v as double)) < 1e15, try_cast(try_cast(v as double) as integer))), fail(concat('the stored value "', cast(v as varchar), '" is no int (source crm, table contacts, column account)')))))[1] as account_1,
    transform(array[concat("entente_element"."no", '')], v -> if(v is not null, coalesce(coalesce(try_cast(v as integer), if(try_cast(v as double) % 1 = 0 and abs(try_cast(v as double)) < 1e15, try_cast(try_cast(v as double) as integer))), fail(concat('the stored value "', cast(v as varchar), '" is no int (source crm, table contacts, column calls.no)')))))[1] as no_2,
    transform(array[concat("entente_element"."seconds", '')], v -> if(v is not null, coalesce(if(is_finite(try_cast(v as double)), try_cast(v as double)), fail(concat('the stored value "', cast(v as varchar), '" is no float (source crm, table contacts, column calls.seconds)')))))[1] as seconds_3
  from table("crm".system.query('shop', 'contacts', '{"$expr":{"$and":[{"$toInt":{"$cond":[{"$and":[{"$in":[{"$type":"$calls"},["array","null","missing"]]}]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column calls)~entente~"]}},{"$toInt":{"$cond":[{"$in":[{"$type":"$account"},["string","int","long","double","decimal","bool","null","missing"]]},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column account)~entente~"]}},{"$toInt":{"$cond":[{"$allElementsTrue":{"$map":{"input":{"$ifNull":["$calls",[]]},"in":{"$in":[{"$type":"$$this.no"},["string","int","long","double","decimal","bool","null","missing"]]}}}},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column calls.no)~entente~"]}},{"$toInt":{"$cond":[{"$allElementsTrue":{"$map":{"input":{"$ifNull":["$calls",[]]},"in":{"$in":[{"$type":"$$this.seconds"},["string","int","long","double","decimal","bool","null","missing"]]}}}},1,"~entente~a stored value has a BSON type that Trino would misread (source crm, table contacts, column calls.seconds)~entente~"]}}]}}')) cross join unnest(transform("calls", element -> row(element))) as unnested (entente_element)
),
t2 as (
  select account_1,
    no_2,
    seconds_3,
    row_number() over (order by no_2 nulls last, account_1 nulls last) as rank_4
  from t1
)
select 0, rank_4, array[cast(account_1 as varchar), cast(no_2 as varchar), cast(seconds_3 as varchar)]
from t2;

-- merged records, and the copy that Trino can reach
with t1 as (
  select "id" as id_1, concat(cast("name" as varchar), '') as name_2, cast(null as varchar) as name_3
  from "south"."shop"."customer"
  union all
  select "id" as id_1, cast(null as varchar) as name_2, "name" as name_3
  from "north_pg"."public"."colour"
),
t2 as (
  select id_1, any_value(name_2) as name_4, any_value(name_3) as name_5
  from t1
  group by id_1
),
t3 as (
  select id_1, name_4, name_5, coalesce(name_4, name_5) as name_6
  from t2
),
t4 as (
  select id_1, name_4, name_5, name_6, row_number() over (order by id_1 nulls last) as rank_7
  from t3
),
t5 as (
  select "name" as name_8
  from "north_pg"."public"."colour"
)
select 0, rank_7, array[cast(name_6 as varchar)]
from t4
union all
select 1, 0, array[cast(name_8 as varchar)]
from t5;
